"""Bounds beside the lasso, and many outcomes on one table: `MultiTask`, and `for_table`.

python -m benchmarks.shared [--only bounds speed genera unrolled]
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import MultiTaskLasso
from sklearn.model_selection import GroupKFold

import torchlc
from tests import studies

from .timing import hardware, print_row, race


def standardised(name, count=None):
    """X, the metabolites' logs (n, K) with a variance of 1, and the subjects.

    With a `count`, that many of the commonest metabolites are kept, and the 200 most abundant genera.
    """
    table, levels, subjects = studies.metabolome(name)
    levels = levels.fillna(0)
    levels = levels.loc[:, levels.std() > 0]
    levels = levels[(levels != 0).mean().sort_values(ascending=False, kind="stable").index[:count]]
    is_logged = (levels < 0).any(axis=None)
    logs = (levels if is_logged else np.log(levels + levels[levels > 0].min() / 2)).to_numpy()
    if count:
        table = table[table.div(table.sum(axis=1), axis=0).mean().nlargest(200).index]
    X = torchlc.prepare(table).to_numpy()
    return torch.tensor(X), torch.tensor((logs - logs.mean(0)) / logs.std(0)), subjects.to_numpy()


def bounds():
    print_row("Cross-validation, time over the lasso's", "Known signs", "A box", header=True)
    for name, data in {"COMBO": torchlc.datasets.load_combo(), "Soil": torchlc.datasets.load_soil()}.items():
        is_up = (data.X - data.X.mean(0)).T @ data.y > 0
        signs = torchlc.Bounds(torch.where(is_up, 0, -torch.inf), torch.where(is_up, torch.inf, 0))
        size = 0.5 * torchlc.solve(data.X, data.y).coef.abs().max()
        penalties = (torchlc.L1(), torchlc.L1() + signs, torchlc.L1() + torchlc.Bounds(-size, size))
        run = partial(torchlc.cross_validate, data.X, data.y, min_ratio=0.05, progress=False)
        (lasso, _), *others = race([partial(run, penalty=penalty) for penalty in penalties])
        print_row(name, *(f"{spent / lasso:.1f}" for spent, _ in others))


def speed():
    X, Y, _ = standardised("Kim")
    torchlc.solve(X, Y[:, :2], loss=torchlc.MultiTask(), penalty="group", lam_ratio=0.5)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    fit = torchlc.solve(X, Y, loss=torchlc.MultiTask(), penalty="group", lam_ratio=0.3)
    seconds = time.perf_counter() - start
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(
        f"{Y.shape[1]} outcomes, {int(fit.coef.any(0).sum())} genera: {seconds:.2f} s, {added:.0f} MB more\n"
    )

    print_row("Outcomes", "lam_ratio", "Speed over MultiTaskLasso's", header=True)
    model = {"loss": torchlc.MultiTask(1.0), "penalty": "group", "constraints": None}
    for count in (30, Y.shape[1]):
        own = Y[:, :count].contiguous()
        for ratio in (0.5, 0.2):
            lam = ratio * float(torchlc.lambda_max(X, own, **model))
            peer = partial(MultiTaskLasso(lam).fit, X.numpy(), own.numpy())
            (ours, _), (theirs, _) = race([partial(torchlc.solve, X, own, lam, **model), peer])
            print_row(count, ratio, f"{theirs / ours:.2f}")


def shared(X, Y, X_new):
    """Along a path: the coefficients (L, K, p), and the predictions (L, m, K)."""
    model = {"loss": torchlc.MultiTask(1.0), "penalty": "group"}
    fits = torchlc.path(X, Y, n_lams=15, min_ratio=0.1, progress=False, **model).fits
    return fits.coef, fits.predict(X_new)


def separate(X, Y, X_new):
    """The same for one lasso of each outcome, all at one lambda."""
    loss = torchlc.LeastSquares(1.0)
    lams = torchlc.lambda_max(X, Y.T, loss=loss).max() * torch.logspace(0, -1, 15)
    fits = torchlc.solve(X, Y.T, lams[:, None], loss=loss)
    return fits.coef, fits.predict(X_new).mT


def held_out_curve(X, Y, subjects, method):
    """Along a path: the mean count of genera, and the R² of held-out subjects."""
    sizes = []
    errors = []
    baselines = []
    for train, test in GroupKFold(3).split(X, groups=subjects):
        coef, predicted = method(X[train], Y[train], X[test])
        sizes.append(coef.any(1).sum(1).double())
        errors.append((predicted - Y[test]).square().sum((1, 2)))
        baselines.append((Y[train].mean(0) - Y[test]).square().sum())
    return sum(sizes) / 3, 1 - sum(errors) / sum(baselines)


def genera():
    head = ("Shared: best R²", "Genera", "Separate: best R²", "Genera", "Shared, at 20 genera", "Separate")
    print_row("Study", *head, header=True)
    for name in studies.METABOLOMES:
        curves = [held_out_curve(*standardised(name, 30), method) for method in (shared, separate)]
        best = [cell for sizes, r2 in curves for cell in (f"{r2.max():.3f}", f"{sizes[r2.argmax()]:.0f}")]
        print_row(name, *best, *(f"{np.interp(20, sizes, r2):.3f}" for sizes, r2 in curves))


@torch.no_grad()
def unrolled():
    X, Y, _ = standardised("Kim", 462)
    X = X.float()
    y = Y.T.float().contiguous()
    head = ("Iterations", "Error of the predictions", "Of the coefficients", "Time over the exact layer's")
    print_row("lam", *head, header=True)
    for lam in (0.3, 0.1):
        for n_iter in (10, 20, 40):
            solver = torchlc.UnrolledLogContrast(n_iter, lam).for_table(X)
            jobs = [partial(torchlc.LogContrastLayer(lam), X, y), partial(solver, y)]
            (exact_time, fit), (spent, (coef, _)) = race(jobs, 1.0)
            centred = X - X.mean(0)
            of_predictions = ((coef - fit.coef) @ centred.T).norm() / (fit.coef @ centred.T).norm()
            of_coef = (coef - fit.coef).norm() / fit.coef.norm()
            print_row(lam, n_iter, f"{of_predictions:.2%}", f"{of_coef:.2%}", f"{spent / exact_time:.2f}")


def main() -> None:
    parts = {"speed": speed, "bounds": bounds, "genera": genera, "unrolled": unrolled}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    names = parser.parse_args().only
    warnings.simplefilter("ignore", torchlc.DataWarning)
    print(hardware())
    torchlc.compile_kernels()
    for name in names:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
