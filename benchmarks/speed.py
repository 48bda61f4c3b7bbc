"""The work that a user would time, beside adelie and beside the last release. `make bench` sets both up.

python -m benchmarks.speed --adelie PYTHON --baseline FOLDER
    [--only paths groups folds outcomes release neighbours engines clades start launches limits]
"""

import argparse
import importlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchlc
from tests import studies
from tests.devices import count_device_work
from tests.drawn import draw_outcome

from . import hard_fits, small_calls
from .timing import hardware, print_row, race

ADELIE_SECONDS = 60
GROUP_SIZE = 5


def simulated(n, p, seed=0, noise=2.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = X[:, :10] @ np.tile([1.0, -1.0], 5) + noise * rng.normal(size=n)
    return X, y, studies.halves(y)


def tables():
    for name in ("COMBO", "Crohn", "Yachida"):
        study = getattr(studies, name.lower())()
        X = study.table(0.1 * (name == "Yachida")).to_numpy(copy=True)
        yield f"{name}, {len(X)} by {X.shape[1]}", X, study.y, study.labels
    park = studies.central_park()
    yield "Central Park, 580 by 3,379", park.table(0).to_numpy(copy=True), park.y, park.labels
    counts = torchlc.datasets.simulate(150, 500, depth=2000)
    yield "Sparse counts, 150 by 500", counts.X.numpy(), counts.y.numpy(), studies.halves(counts.y.numpy())
    yield "1,000 by 500 with little noise", *simulated(1000, 500, noise=0.2)
    for n, p in ((1000, 500), (500, 5000)):
        yield f"{n:,} by {p:,}", *simulated(n, p)


def plain_problems():
    for name, X, y, labels in tables():
        yield f"{name}, lasso", X, y, {"loss": torchlc.LeastSquares(1.0)}, y, "ls"
        yield f"{name}, logistic", X, labels, {"loss": "logistic"}, labels, "logistic"


def group_problems():
    for name, X, y, model, theirs, family in plain_problems():
        penalty = torchlc.GroupL2(np.arange(X.shape[1]) // GROUP_SIZE)
        yield name.replace("lasso", "least squares"), X, y, model | {"penalty": penalty}, theirs, family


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
    print_row(title, "torchlc, ms", "adelie, ms", "Ratio", "adelie's error", header=True)
    ratios = []
    for name, X, y, model, theirs, family in problems:
        lams = torchlc.lambda_max(X, y, **model).item() * np.geomspace(1, 0.01, 40)
        folds = np.random.default_rng(0).permutation(len(X)) % n_folds if n_folds else np.zeros(0)
        job = partial(torchlc.cross_validate, folds=folds) if n_folds else torchlc.path
        ((ours, _),) = race([partial(job, X, y, lams, on_failure="raise", progress=False, **model)])
        with tempfile.TemporaryDirectory() as folder:
            # adelie divides the multinomial loss by the count of classes.
            levels = lams / theirs.shape[1] if family == "multinomial" else lams
            file, size = Path(folder, "problem.npz"), GROUP_SIZE if "penalty" in model else 1
            np.savez(file, X=X, y=theirs, lams=levels, loss=family, folds=folds, group_size=size)
            peer = run_adelie(python, file)
        if peer is None or peer["lambdas"] < len(lams):
            print_row(f"{name} (left out: adelie did not finish)", f"{ours:,.1f}", "", "", "")
            continue
        # Its last coefficients, against the exact ones of its own problem, which has no constraint.
        free = torchlc.solve(X, y, lams[-1], constraints=None, **model).coef.numpy().T.ravel()
        error = np.abs(free - peer["last"]).max() / np.abs(free).max()
        ratios.append(peer["ms"] / ours)
        print_row(name, f"{ours:,.1f}", f"{peer['ms']:,.1f}", f"{ratios[-1]:.2f}", f"{error:.0e}")
    print_row("Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}", "")
    print_row("Lowest", "", "", f"{min(ratios):.2f}", "")


def both_ways(package, X, y, lam=None, **model):
    X = X.detach().requires_grad_()
    package.solve(X, y, lam, **model).coef.square().sum().backward()


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def noisy_responses(combo):
    return combo.y + combo.y.std() / 2 * normal(1000, 96)


def free_scale_rows():
    drawn = [[torch.from_numpy(array) for array in simulated(200, 2000, seed)[:2]] for seed in range(5)]
    parts = torch.arange(2000)
    lineages = [[f"{size}:{part // size}" for size in (400, 80, 16, 4, 1)] for part in range(2000)]
    models = {
        "groups of 5": lambda package: {"penalty": package.GroupL2(parts // GROUP_SIZE)},
        "two scales": lambda package: {"scale_groups": torch.arange(200) % 2},
        "40 constraints": lambda package: {"constraints": package.group_constraints(parts % 40)},
        "a tree": lambda package: {"penalty": package.Tree.from_taxonomy(lineages).penalty()},
    }

    def fit(package, model, count):
        for X, y in drawn[:count]:
            package.solve(X, y, lam_ratio=0.2, **model(package))

    for name, model in models.items():
        # Under constraints the time differs widely between tables, so one would say little.
        count, tables = (5, ", five tables") if "constraints" in name else (1, "")
        yield f"200 by 2,000 with a free scale, {name}{tables}", partial(fit, model=model, count=count)


def release_rows():
    """Each job takes the package to run."""
    combo = torchlc.datasets.load_combo()
    yield from small_calls.rows_against_release(combo)
    yield "1,000 COMBO fits with backward", partial(both_ways, X=combo.X, y=noisy_responses(combo))
    yield "One Huber COMBO fit with backward", partial(both_ways, X=combo.X, y=combo.y, loss="huber")
    for count, n, p, ways, loss in ((16, 20, 64, 2, "logistic"), (8, 25, 640, 5, "multinomial")):
        episodes = {"X": normal(count, n, p), "y": (torch.arange(n) % ways).expand(count, -1)}
        name = f"{count} {ways}-way episodes of {n} by {p}, with `lam_ratio` and backward"
        yield name, partial(both_ways, **episodes, loss=loss, lam_ratio=0.2)
    y = noisy_responses(combo)
    labels = {"y": y > y.median(), "lam": 0.1, "loss": "logistic"}
    yield "1,000 logistic COMBO fits with backward", partial(both_ways, X=combo.X, **labels)
    yield "COMBO's Huber path of 40 values", lambda package: package.path(combo.X, combo.y, loss="huber")
    soil, ph = hard_fits.park()
    yield "Central Park's Huber path", lambda package: package.path(soil, ph, loss="huber", progress=False)
    yield from free_scale_rows()
    heads = {"X": normal(8, 25, 640), "y": (torch.arange(25) % 5).expand(8, -1), "loss": "multinomial"}
    yield (
        "8 five-way ridge heads at 640 features, with backward",
        partial(both_ways, **heads, lam=0.05, penalty="ridge"),
    )
    leading = torchlc.solve(combo.X, combo.y).coef.abs().argmax()
    twinned = torch.cat([combo.X, combo.X[:, leading, None]], 1)
    responses = y
    yield "1,000 COMBO fits", lambda package: package.solve(combo.X, responses)
    yield "1,000 COMBO fits with a duplicate column", lambda package: package.solve(twinned, responses)
    table = normal(500, 200).double()
    classes = (2 * table[:, :50] + normal(500, 50, seed=1)).argmax(1)
    yield (
        "50 classes with L1, 500 by 200",
        lambda package: package.solve(table, classes, loss="multinomial", lam_ratio=0.2),
    )
    X, y, _ = map(torch.from_numpy, simulated(1000, 50_000))
    yield "1,000 by 50,000 with backward", partial(both_ways, X=X, y=y)


def against_release(folder, pattern):
    sys.path.insert(0, folder)
    baseline = importlib.import_module("baseline")
    baseline.compile_kernels("ls", "logistic", "multinomial")
    print_row("Work", "torchlc, ms", "The release, ms", "Ratio", header=True)
    for name, job in release_rows():
        if pattern in name:
            (ours, _), (theirs, _) = race([partial(job, torchlc), partial(job, baseline)])
            print_row(name, f"{ours:,.2f}", f"{theirs:,.2f}", f"{theirs / ours:.2f}")


def against_neighbours():
    print_row("With backward", "torchlc, ms", "Its neighbour, ms", "Time over the neighbour's", header=True)
    for name, *jobs in small_calls.rows_against_neighbours(torchlc.datasets.load_combo()):
        (ours, _), (theirs, _) = race(jobs)
        print_row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}")


PEAK = """
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
WIDE_TABLE = f"""{PEAK}
import torch, torchlc
torchlc.compile_kernels("ls")
X = torch.randn(1000, 50_000, dtype=torch.float64)
y = X[:, :10] @ torch.tensor([1.0, -1.0] * 5).double() + 2 * torch.randn(1000)
before = peak()
torchlc.solve(X.requires_grad_(), y).coef.square().sum().backward()
print((peak() - before) / X.nbytes - 1)
"""
LARGE_TREE = f"""{PEAK}
import torchlc
data = torchlc.datasets.simulate(136, 9000, depth=500_000)
tree = torchlc.Tree.from_taxonomy(data.taxonomy)
assert torchlc.solve(data.X, data.y, 0.2, penalty=tree.penalty()).converged
print(peak())
"""


def in_new_process(script, **variables):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, env=os.environ | variables
    )
    return [float(word) for word in done.stdout.split()]


def first_jobs():
    """In a copy of the package, which has no compiled kernels yet."""
    print_row("With an empty cache", "Seconds", "On the torch engine", header=True)
    soil = Path(os.environ["TORCHLC_DATA"], "pHSoilData", "pH_soil")
    with tempfile.TemporaryDirectory() as folder:
        package = Path(torchlc.__file__).parent
        shutil.copytree(package, Path(folder, "torchlc"), ignore=shutil.ignore_patterns("__pycache__"))
        jobs = {
            "The quick start": [package.parent / "examples" / "quickstart.py"],
            "`torchlc analyse` of the soil study": [
                "-m",
                "torchlc",
                "analyse",
                *soil.glob("*.biom"),
                *soil.glob("*metadata*"),
                "--target",
                "ph",
            ],
        }

        def seconds(arguments, engine):
            variables = os.environ | {"PYTHONPATH": folder, "TORCHLC_ENGINE": engine}
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=variables, check=True, capture_output=True
            )
            return time.perf_counter() - start

        seconds(["-m", "compileall", "torchlc"], "torch")
        for name, arguments in jobs.items():
            print_row(name, f"{seconds(arguments, 'auto'):.1f}", f"{seconds(arguments, 'torch'):.1f}")
        for cached in Path(folder).glob("torchlc/solver/kernels/**/__pycache__"):
            shutil.rmtree(cached, ignore_errors=True)
        bare = seconds(["-c", "import torchlc; torchlc.solve"], "auto")
        for name in ("`compile_kernels()`", "The same in a later process"):
            print_row(
                name, f"{seconds(['-c', 'import torchlc; torchlc.compile_kernels()'], 'auto') - bare:.1f}", ""
            )


def launches():
    print_row("The torch engine, with backward", "Launches", "Synchronisations", header=True)
    for name, job in gpu_workloads().items():
        counted = count_device_work(job)
        print_row(name, f"{counted.launches:,}", counted.synchronisations)


def gpu_workloads():
    combo = torchlc.datasets.load_combo()
    y, solver = noisy_responses(combo), torchlc.DouglasRachford(memory=2**40, engine="torch")
    cases = {
        "1,000 COMBO fits, ls": (combo.X, y, {}),
        "1,000 COMBO fits, huber": (combo.X, y, {"loss": "huber"}),
        "1,000 COMBO fits, logistic": (combo.X, y > y.median(), {"lam": 0.1, "loss": "logistic"}),
        "32 Huber episodes of 30 by 64": (
            normal(32, 30, 64),
            normal(32, 30, seed=1),
            {"loss": "huber", "lam_ratio": 0.2},
        ),
    }
    return {
        name: partial(both_ways, torchlc, X, y, solver=solver, **model)
        for name, (X, y, model) in cases.items()
    }


def limits():
    print_row("Work", "Figure", header=True)
    for name in ("Crohn", "Yachida"):
        study = getattr(studies, name.lower())()
        ((spent, _),) = race(
            [partial(torchlc.stability_selection, study.table(), study.labels, loss="logistic")]
        )
        print_row(f"Calibrated stability selection, classes, {name}", f"{spent / 1000:.2f} s")
    (extra,), (peak,) = in_new_process(WIDE_TABLE), in_new_process(LARGE_TREE)
    print_row("1,000 by 50,000 with backward, peak memory beyond X and its gradient", f"{extra:.2f} X")
    print_row("A tree fit of 136 by 9,000, peak memory of the process", f"{peak / 1e9:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", help="the Python of adelie's environment")
    parser.add_argument(
        "--baseline", help="a folder that holds the package of the last release as `baseline`"
    )
    parser.add_argument("--only", nargs="+", help="the tables to print")
    parser.add_argument("--rows", default="", help="of the rows against the release, those with this text")
    given = parser.parse_args()
    warnings.simplefilter("ignore", torchlc.DataWarning)
    print(hardware())
    torchlc.compile_kernels()
    tables = {
        "paths": lambda: against_adelie("40-value path", plain_problems(), given.adelie),
        "groups": lambda: against_adelie("40-value path, groups of 5", group_problems(), given.adelie),
        "folds": lambda: against_adelie("Five-fold cross-validation", plain_problems(), given.adelie, 5),
        "outcomes": lambda: against_adelie("40-value path", outcome_problems(), given.adelie),
        "release": lambda: against_release(given.baseline, given.rows),
        "neighbours": against_neighbours,
        "engines": hard_fits.against_torch_engine,
        "clades": hard_fits.against_one_sum,
        "start": first_jobs,
        "launches": launches,
        "limits": limits,
    }
    for name in given.only or tables:
        print()
        tables[name]()


if __name__ == "__main__":
    main()
