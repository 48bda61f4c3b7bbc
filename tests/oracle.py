"""The independent truth: each model written out in CVXPY for Clarabel, and its objective in NumPy."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import brentq
from torchlc.tree import TreePenalty

import torchlc
from torchlc.penalties.base import Multiple, Sum

LOSSES = {
    "ls": torchlc.LeastSquares,
    "huber": torchlc.Huber,
    "logistic": torchlc.Logistic,
    "squared-hinge": torchlc.SquaredHinge,
    "huberized-hinge": torchlc.HuberizedHinge,
}


def array(value):
    return (
        value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, float)
    )


def penalty_expression(penalty, b):
    """b is (p,), or (K, p) for K classes. A group then spans them all."""
    if isinstance(penalty, Sum):
        return sum(penalty_expression(term, b) for term in penalty.terms)
    if isinstance(penalty, torchlc.Bounds):
        return cp.Constant(0.0)
    if isinstance(penalty, Multiple):
        return float(array(penalty.multiplier)) * penalty_expression(penalty.penalty, b)
    z = b if penalty.operator is None else b @ array(penalty.operator).T
    if hasattr(penalty, "expression"):
        return penalty.expression(z if z.ndim == 1 else cp.vec(z, "C"))
    weights = 1.0 if penalty.weights is None else array(penalty.weights)
    if isinstance(penalty, TreePenalty):
        weights = np.where(array(penalty.is_leaf), array(penalty.alpha), 1 - array(penalty.alpha))
    if isinstance(penalty, torchlc.GroupL2):
        labels = array(penalty.groups)
        sizes = cp.hstack(
            [
                cp.norm(z[labels == g] if z.ndim == 1 else cp.vec(z[:, labels == g], "C"))
                for g in range(penalty.n_groups)
            ]
        )
    else:
        sizes = cp.square(z) / 2 if isinstance(penalty, torchlc.Ridge) else cp.abs(z)
        sizes = sizes if z.ndim == 1 else cp.sum(sizes, axis=0)
    return cp.sum(cp.multiply(weights, sizes))


def bound_constraints(penalty, b):
    """Those of its `Bounds`, on b (p,) or (K, p)."""
    found = []
    for module in () if isinstance(penalty, str) else penalty.modules():
        for sign, bound in (
            ((1, module.lower), (-1, module.upper)) if isinstance(module, torchlc.Bounds) else ()
        ):
            bound = np.broadcast_to(array(bound), b.shape)
            if (is_finite := np.isfinite(bound)).any():
                found.append(sign * (b[is_finite] - bound[is_finite]) >= 0)
    return found


def loss_expression(loss, eta, y, w):
    """The loss of one scale group. A free scale is minimised out, which leaves a cone program."""
    if hasattr(loss, "expression"):
        return w @ loss.expression(eta, y)
    margin = cp.multiply(2 * y - 1, eta)
    if isinstance(loss, torchlc.Logistic):
        return w @ cp.logistic(-margin)
    if isinstance(loss, torchlc.SquaredHinge):
        return w @ cp.square(cp.pos(1 - margin))
    if isinstance(loss, torchlc.HuberizedHinge):
        return w @ cp.huber(cp.pos(1 - margin), 1 - float(array(loss.rho)))
    r, robust = eta - y, isinstance(loss, torchlc.Huber)
    rho = float(array(loss.rho)) if robust else None
    if loss.scale is not None:
        s = float(array(loss.scale))
        return w @ (cp.huber(r, rho * s) if robust else cp.square(r)) / (2 * s) + w.sum() * s / 2
    if not robust:
        return cp.norm(cp.multiply(np.sqrt(w * w.sum()), r))
    shift = cp.Variable(len(y))
    return cp.norm(cp.multiply(np.sqrt(w * w.sum()), r - shift)) + rho * w @ cp.abs(shift)


def free_huber_value(r, w, rho):
    def slope(sigma):
        return w.sum() - w @ np.minimum((r / sigma) ** 2, rho**2)

    top = np.abs(r).max()
    if top == 0 or slope(1e-18 * top) >= 0:
        return rho * w @ np.abs(r)
    sigma = np.exp(brentq(lambda t: slope(np.exp(t)), np.log(1e-18 * top), np.log(2 * top), xtol=1e-14))
    t = np.abs(r) / sigma
    return sigma * w @ (np.where(t <= rho, t**2 / 2, rho * t - rho**2 / 2) + 0.5)


@dataclass
class Solution:
    objective: float
    coef: np.ndarray


class Model:
    """One problem, from the arguments of `torchlc.solve`."""

    def __init__(
        self,
        X,
        y,
        lam,
        loss="ls",
        penalty="l1",
        constraints="zero-sum",
        covariates=None,
        intercept=True,
        sample_weight=None,
        scale_groups=None,
    ):
        self.X, self.y, self.lam = array(X), array(y), float(lam)
        n, p = self.X.shape
        loss = LOSSES[loss]() if isinstance(loss, str) else loss
        self.penalty = torchlc.L1() if penalty == "l1" else penalty
        self.C = (
            None
            if constraints is None
            else np.ones((p, 1))
            if isinstance(constraints, str)
            else array(constraints)
        )
        self.Z = np.hstack(
            [np.zeros((n, 0)) if covariates is None else array(covariates), np.full((n, 1), float(intercept))]
        )
        w = np.ones(n) if sample_weight is None else array(sample_weight)
        self.w = w / w.sum()
        labels = np.zeros(n) if scale_groups is None else array(scale_groups)
        levels = np.unique(labels)
        losses = loss.losses if isinstance(loss, torchlc.Blocks) else [loss] * len(levels)
        groups = [(each, (labels == g) & (w > 0)) for each, g in zip(losses, levels, strict=True)]
        self.groups = [(each, rows) for each, rows in groups if rows.any()]

    def objective(self, coef, free):
        eta, total = self.X @ coef + self.Z @ free, 0.0
        for loss, rows in self.groups:
            if isinstance(loss, torchlc.Huber) and loss.scale is None:
                total += free_huber_value((eta - self.y)[rows], self.w[rows], float(array(loss.rho)))
            else:
                total += loss_expression(loss, cp.Constant(eta[rows]), self.y[rows], self.w[rows]).value
        return float(total + self.lam * penalty_expression(self.penalty, cp.Constant(coef)).value)

    def objective_of(self, fit):
        return self.objective(array(fit.coef), np.append(array(fit.covariate_coef), array(fit.intercept)))

    def solve(self):
        """Clarabel's point made feasible, and its objective there: a true upper bound."""
        b, free = cp.Variable(self.X.shape[1]), cp.Variable(self.Z.shape[1])
        eta = self.X @ b + self.Z @ free
        data = sum(loss_expression(loss, eta[rows], self.y[rows], self.w[rows]) for loss, rows in self.groups)
        problem = cp.Problem(
            cp.Minimize(data + self.lam * penalty_expression(self.penalty, b)),
            ([] if self.C is None else [self.C.T @ b == 0]) + bound_constraints(self.penalty, b),
        )
        run_clarabel(problem)
        coef = (
            b.value if self.C is None else b.value - self.C @ np.linalg.lstsq(self.C, b.value, rcond=1e-10)[0]
        )
        return Solution(self.objective(coef, free.value), coef)


def multitask_optimum(
    X, Y, lam, loss, penalty="l1", constraints="zero-sum", covariates=None, intercept=True, sample_weight=None
):
    """Clarabel's objective for `MultiTask`, and a function that gives the same for a fit. Y may have gaps."""
    X, Y = array(X), array(Y)
    (n, p), count = X.shape, Y.shape[1]
    Z = np.c_[np.zeros((n, 0)) if covariates is None else array(covariates), np.full(n, float(intercept))]
    penalty = {"l1": torchlc.L1(), "group": torchlc.GroupL2(range(p))}.get(penalty, penalty)
    single = torchlc.LeastSquares(loss.scale)

    def objective(b, free):
        total = lam * penalty_expression(penalty, b)
        for k, y in enumerate(Y.T):
            w = ~np.isnan(y) * (np.ones(n) if sample_weight is None else array(sample_weight))
            rows = w > 0
            total += loss_expression(single, X[rows] @ b[k] + Z[rows] @ free[k], y[rows], w[rows] / w.sum())
        return total

    def objective_of(fit):
        free = np.c_[array(fit.covariate_coef), array(fit.intercept)]
        return float(objective(cp.Constant(array(fit.coef)), cp.Constant(free)).value)

    b = cp.Variable((count, p))
    sums = (
        []
        if constraints is None
        else [b @ (np.ones((p, 1)) if isinstance(constraints, str) else array(constraints)) == 0]
    )
    problem = cp.Problem(
        cp.Minimize(objective(b, cp.Variable((count, Z.shape[1])))), sums + bound_constraints(penalty, b)
    )
    return run_clarabel(problem), objective_of


def run_clarabel(problem):
    """At the tightest tolerance that Clarabel can reach on this problem."""
    for tol in (1e-11, 1e-9, 1e-7, 1e-5):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                # CVXPY 1.10's default backend takes over 20 GB to write down one of the wide problems.
                problem.solve(
                    solver="CLARABEL", canon_backend="SCIPY", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol
                )
            except cp.SolverError:
                continue
        if problem.status.startswith("optimal"):
            return problem.value
    raise RuntimeError("Clarabel failed")


def assert_optimal(fit, X, y, lam, tolerance=1e-8, **options):
    """The fit is certified, feasible, honest about its objective, and no worse than Clarabel."""
    model = Model(X, y, lam, **options)
    best, reached = model.solve(), model.objective_of(fit)
    # An objective of 0 can be met only to the rounding of y.
    rounding = 1e-12 * np.abs(model.y).max()
    assert fit.converged, f"residual {fit.residual}"
    if model.C is not None:
        assert (
            np.abs(model.C.T @ array(fit.coef)).max()
            <= 1e-10 * np.abs(model.C).max() * np.abs(array(fit.coef)).sum()
        )
    assert abs(fit.objective.item() - reached) <= 1e-9 * abs(reached) + rounding
    assert reached <= best.objective + tolerance * abs(best.objective) + rounding
    return best
