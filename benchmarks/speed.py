"""The work that a user would time, beside adelie and beside commit 3f7a5a4. `make bench` sets both up.

python -m benchmarks.speed --adelie PYTHON --baseline FOLDER [--only paths folds outcomes release limits]
"""

import argparse
import importlib
import json
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchlc
from tests import studies
from tests.outcomes import draw_outcome

from .timing import hardware, print_row, race

ADELIE_SECONDS = 90


def simulated(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X[:, :10] @ np.tile([1.0, -1.0], 5) + 2 * rng.normal(size=n)
    return X, y, studies.halves(y)


def tables():
    for name in ("COMBO", "Crohn", "Yachida"):
        study = getattr(studies, name.lower())()
        X = study.table(0.1 * (name == "Yachida")).to_numpy(copy=True)
        yield f"{name}, {len(X)} by {X.shape[1]}", X, study.y, study.labels
    for n, p in ((1000, 500), (500, 5000)):
        yield f"{n:,} by {p:,}", *simulated(n, p)


def plain_problems():
    for name, X, y, labels in tables():
        yield f"{name}, lasso", X, y, {"loss": torchlc.LeastSquares(1.0)}, y, "ls"
        yield f"{name}, logistic", X, labels, {"loss": "logistic"}, labels, "logistic"


def outcome_problems():
    mice, (counts, classes) = studies.mice(), studies.yachida_classes()
    real = {
        "cox": ("Mice", mice.table().to_numpy(copy=True), mice.y),
        "multinomial": (
            "Yachida",
            torchlc.prepare(counts, min_prevalence=0.1).to_numpy(copy=True),
            np.unique(classes, return_inverse=True)[1],
        ),
    }
    crohn = studies.crohn().table().to_numpy(copy=True)
    for loss in ("cox", "multinomial", "poisson"):
        drawn = [
            ("Crohn's taxa", crohn, crohn[:, :6] @ np.tile([1, -1], 3)),
            ("1,000 by 500", *simulated(1000, 500)[:2]),
        ]
        cases = [
            (name, X, draw_outcome(loss, signal, np.random.default_rng(0))["y"]) for name, X, signal in drawn
        ]
        for name, X, y in ([real[loss]] if loss in real else []) + cases:
            theirs = (
                np.c_[y.time, y.event]
                if loss == "cox"
                else np.eye(y.max() + 1)[y]
                if loss == "multinomial"
                else y
            )
            yield f"{name}, {loss}", X, y, {"loss": loss}, theirs.astype(float), loss


def run_adelie(python, file):
    """None if it has to be stopped."""
    command = [python, Path(__file__).with_name("adelie_worker.py")]
    try:
        done = subprocess.run(
            command, input=str(file), capture_output=True, text=True, check=True, timeout=ADELIE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout)


def against_adelie(title, problems, python, n_folds=0):
    print_row(title, "torchlc, ms", "adelie, ms", "Ratio", header=True)
    ratios = []
    for name, X, y, model, theirs, family in problems:
        lams = torchlc.lambda_max(X, y, **model).item() * np.geomspace(1, 0.01, 40)
        folds = np.random.default_rng(0).permutation(len(X)) % n_folds if n_folds else np.zeros(0)
        job = partial(torchlc.cross_validate, folds=folds) if n_folds else torchlc.path
        ((ours, _),) = race([partial(job, X, y, lams, on_failure="raise", progress=False, **model)])
        with tempfile.TemporaryDirectory() as folder:
            # adelie divides the multinomial loss by the count of classes.
            levels = lams / theirs.shape[1] if family == "multinomial" else lams
            np.savez(
                file := Path(folder, "problem.npz"), X=X, y=theirs, lams=levels, loss=family, folds=folds
            )
            peer = run_adelie(python, file)
        if peer is None:
            print_row(f"{name} *stopped", f"{ours:,.0f}", "", "")
            continue
        # It must have solved our problem, but for the constraint.
        free = torchlc.solve(X, y, lams[-1], constraints=None, **model).coef.numpy().T.ravel()
        error = np.abs(free - peer["last"]).max() / np.abs(free).max()
        if peer["lambdas"] < 40 or error > 0.02:
            name += f" *{peer['lambdas']} lambdas, error {error:.1g}"
        else:
            ratios.append(peer["ms"] / ours)
        print_row(name, f"{ours:,.0f}", f"{peer['ms']:,.0f}", f"{peer['ms'] / ours:.2f}")
    print_row("Geometric mean of the rows without a star", "", "", f"{statistics.geometric_mean(ratios):.2f}")


def both_ways(package, X, y, lam, **model):
    X = X.clone().requires_grad_()
    package.solve(X, y, lam, **model).coef.square().sum().backward()


def release_rows():
    """Each job takes the package to run."""
    wide, park = torchlc.datasets.simulate(152, 539), studies.central_park()
    yield "Default `cross_validate`, 152 by 539", lambda lc: lc.cross_validate(wide.X, wide.y, progress=False)
    generator = torch.Generator().manual_seed(0)
    episodes, labels = torch.randn(16, 20, 64, generator=generator), (torch.arange(20) % 2).expand(16, -1)
    yield (
        "16 logistic episodes of 20 by 64, with backward",
        lambda lc: both_ways(lc, episodes, labels, 0.05, loss="logistic"),
    )
    table = torchlc.clr(park.counts.to_numpy())
    yield (
        "A tree fit on Central Park",
        lambda lc: lc.solve(table, park.y, 0.2, penalty=lc.Tree.from_taxonomy(park.lineages).penalty()),
    )
    for name, data in (("COMBO", torchlc.datasets.load_combo()), ("soil", torchlc.datasets.load_soil())):
        X, y, n = data.X - data.X.mean(0), data.y - data.y.mean(), len(data.y)
        rows = torch.rand(100, n, generator=generator).argsort(-1)[:, : n // 2]
        halves, lams = X.new_zeros(100, n).scatter(1, rows, 1.0), np.geomspace(0.6989, 0.0069, 40)
        for loss in ("ls", "huber"):
            model = {"loss": loss, "intercept": False}
            yield f"One fit: {name}, {loss}", partial(forward, X=X, y=y, **model)
            yield f"With backward: {name}, {loss}", partial(both_ways, X=X, y=y, lam=None, **model)
            yield (
                f"100 problems with backward: {name}, {loss}",
                partial(both_ways, X=X[rows], y=y[rows], lam=None, **model),
            )
            yield f"100 subsamples: {name}, {loss}", partial(forward, X=X, y=y, sample_weight=halves, **model)
            yield f"Path: {name}, {loss}", partial(forward, X=X, y=y, lam=lams, **model)
    large = torchlc.datasets.simulate(500, 5000, 40, depth=500_000, outlier_share=0)
    for loss in ("ls", "huber"):
        yield f"500 by 5,000, {loss}", partial(forward, X=large.X, y=large.y, loss=loss)


def forward(package, **arguments):
    return package.solve(**arguments)


def against_release(folder, pattern):
    sys.path.insert(0, folder)
    baseline = importlib.import_module("baseline")
    print_row("Work", "torchlc, ms", "Commit 3f7a5a4, ms", "Ratio", header=True)
    for name, job in release_rows():
        if pattern in name:
            (ours, _), (theirs, _) = race([partial(job, torchlc), partial(job, baseline)])
            print_row(name, f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.2f}")


class Launches(TorchDispatchMode):
    """Counts what would be a kernel launch on a GPU, and what would wait for one."""

    def __init__(self):
        super().__init__()
        self.launches = self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:
            if (result := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return result
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        is_gather = func is torch.ops.aten.index.Tensor and all(
            i is None or i.dtype != torch.bool for i in args[1]
        )
        self.waits += bool(waits and not is_gather) or "check_errors" in str(func)
        self.launches += not func.is_view and not any(
            word in str(func) for word in ("empty", "_unsafe_view", "scalar")
        )
        return func(*args, **(kwargs or {}))


class Transfers(torch.overrides.TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func in (torch.Tensor.cpu, torch.Tensor.tolist)
        return func(*args, **(kwargs or {}))


LARGE_TREE = """
import torchlc
data = torchlc.datasets.simulate(136, 9000, depth=500_000)
tree = torchlc.Tree.from_taxonomy(data.taxonomy)
assert torchlc.solve(data.X, data.y, 0.2, penalty=tree.penalty()).converged
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def limits():
    print_row("Work", "Figure", header=True)
    combo, solver = torchlc.datasets.load_combo(), torchlc.DouglasRachford(memory=2**40)
    y = combo.y + combo.y.std() / 2 * torch.randn(1000, 96, generator=torch.Generator().manual_seed(0))
    for loss, response, lam in (("ls", y, None), ("huber", y, None), ("logistic", y > y.median(), 0.1)):
        with Transfers() as transfers, Launches() as counted:
            both_ways(torchlc, combo.X, response, lam, loss=loss, solver=solver)
        figure = f"{counted.launches:,} launches, {counted.waits + transfers.count} synchronisations"
        print_row(f"1,000 COMBO fits with backward, {loss}", figure)
    for name in ("Crohn", "Yachida"):
        study = getattr(studies, name.lower())()
        ((spent, _),) = race(
            [partial(torchlc.stability_selection, study.table(), study.labels, loss="logistic")]
        )
        print_row(f"Calibrated stability selection, classes, {name}", f"{spent / 1000:.2f} s")
    peak = int(subprocess.run([sys.executable, "-c", LARGE_TREE], capture_output=True, check=True).stdout)
    print_row("A tree fit of 136 by 9,000, peak memory of the process", f"{peak * 1024 / 1e9:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", help="the Python of adelie's environment")
    parser.add_argument("--baseline", help="a folder that holds the package of commit 3f7a5a4 as `baseline`")
    parser.add_argument("--only", nargs="+", default=["paths", "folds", "outcomes", "release", "limits"])
    parser.add_argument("--rows", default="", help="of the rows against that commit, those with this text")
    given = parser.parse_args()
    warnings.simplefilter("ignore", torchlc.DataWarning)
    print(hardware())
    tables = {
        "paths": lambda: against_adelie("40-value path", plain_problems(), given.adelie),
        "folds": lambda: against_adelie("Five-fold cross-validation", plain_problems(), given.adelie, 5),
        "outcomes": lambda: against_adelie("40-value path", outcome_problems(), given.adelie),
        "release": lambda: against_release(given.baseline, given.rows),
        "limits": limits,
    }
    for name in given.only:
        print()
        tables[name]()


if __name__ == "__main__":
    main()
