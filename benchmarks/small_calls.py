"""The small calls of a training loop, each with its backward pass. Every job takes the package to run."""

from functools import cache, partial

import torch

import torchlc

N_TRAINING = 70


def by_solve(package, X, y):
    package.solve(X.detach().requires_grad_(), y, 0.2).coef.square().sum().backward()


@cache
def layer_of(package):
    return package.LogContrastLayer(0.2, learn_lam=True)


def by_layer(package, X, y):
    layer_of(package)(X.detach().requires_grad_(), y).coef.square().sum().backward()


@cache
def head_of(package):
    return package.LogContrastHead(lam_ratio=0.2, learn_lam=True)


def episode(X, y):
    return X[N_TRAINING:], X[:N_TRAINING], y[:N_TRAINING]


def head_step(head, X, y):
    prediction = head(*episode(X.detach().requires_grad_(), y))
    (prediction - y[N_TRAINING:]).square().mean().backward()


def by_head(package, X, y):
    head_step(head_of(package), X, y)


class WarmFolds:
    """A step of learning an elastic net's two weights. They move a little, so that the fits must follow."""

    def __init__(self, X, y):
        self.X = X
        self.y = y
        self.is_training = torch.arange(len(y)) % 5 != torch.arange(5)[:, None]
        self.last_fits = {}
        self.n_steps = 0

    def __call__(self, package):
        self.n_steps += 1
        start = torch.tensor([0.1, 0.5], dtype=torch.float64)
        levels = (start * (1 + 0.02 * (self.n_steps % 2))).requires_grad_()
        fits = package.solve(
            self.X,
            self.y,
            levels[0],
            penalty=package.L1() + levels[1] * package.Ridge(),
            sample_weight=self.is_training,
            warm_start=self.last_fits.get(package),
        )
        ((fits.predict(self.X) - self.y).square() * ~self.is_training).sum().backward()
        self.last_fits[package] = fits.detach()


def ridge_step(X, y):
    """A ridge with an intercept in closed form, as one would write it for autograd."""
    X = X.detach().requires_grad_()
    centred = X - X.mean(0)
    gram = centred.T @ centred / len(X) + 0.2 * torch.eye(X.shape[1], dtype=X.dtype)
    coef = torch.linalg.solve(gram, centred.T @ (y - y.mean()) / len(X))
    coef.square().sum().backward()


def rows_against_release(combo):
    X, y = combo.X, combo.y
    yield "One COMBO fit with backward, by `solve`", partial(by_solve, X=X, y=y)
    yield "One COMBO fit with backward, by the layer", partial(by_layer, X=X, y=y)
    name = "One COMBO fit with backward, by a head with `lam_ratio` in float32"
    yield name, partial(by_head, X=X.float(), y=y.float())
    yield "Five warm COMBO folds of an elastic net, with backward", WarmFolds(X, y)


def rows_against_neighbours(combo):
    """Each has a name, our job, and that of its neighbour."""
    X, y = combo.X, combo.y
    yield "One fit, over a closed-form ridge", partial(by_solve, torchlc, X, y), partial(ridge_step, X, y)
    X, y = X.float(), y.float()
    head = head_of(torchlc)
    exported = torch.export.export(head, episode(X, y)).module()
    yield (
        "The exported head, over the eager head",
        *(partial(head_step, each, X, y) for each in (exported, head)),
    )
