"""The field's benchmark: 20 stratified 80/20 splits of each task. Results are cached in output/accuracy.

python -m benchmarks.accuracy [--plot FILE] [--workers 2]
"""

import argparse
from collections import ChainMap

import numpy as np
from sklearn.model_selection import StratifiedShuffleSplit

from .classifiers import CONTROLS, PEERS, run_peer
from .tasks import SOURCE_OF, SOURCES, TASKS, cached, in_parallel, load, score, splits
from .timing import hardware, print_row
from .train_prior import (
    DESIGNS,
    THIRDS,
    as_method,
    choose_design,
    inner_scores,
    raw_tables,
    score_designs,
    trained,
)

PRIORS = {'torchlc, `lam="prior"`': "accurate", 'torchlc, `lam="sparse-prior"`': "sparse"}
# Gordon-Rodriguez, Quinn and Cunningham (Bioinformatics 2022, Table 1): AUC and % of parts, on all 25 tasks.
PUBLISHED = {
    "Random forest": (82.2, 100),
    "CoDaCoRe, λ = 0": (82.0, 6.1),
    "Lasso on clr": (81.6, 100),
    "selbal": (80.0, 2.4),
    "CoDaCoRe": (79.5, 1.9),
    "coda-lasso": (78.0, 19.7),
    "DeepCoDA": (77.6, 89.3),
}


def run_prior(setting, source, is_raw=False):
    """The tasks of one source, under a prior that has not seen it."""

    def compute():
        method = as_method(
            trained(choose_design(source), "".join(SOURCES).replace(source, "")), setting == "sparse"
        )
        tables = {
            t: raw_tables(t)[0][0] if is_raw else load(t).X.numpy() for t in TASKS if SOURCE_OF[t] == source
        }
        return {
            t: [score(method, X, load(t).y.numpy(), *split) for split in splits(t)] for t, X in tables.items()
        }

    return cached(f"prior-{setting}-{source}" + "-raw" * is_raw, compute)


def run_small(source, size):
    """Each task's mean AUC after training on so many samples: the prior's, and then each control's."""
    methods = [
        as_method(trained(choose_design(source), "".join(SOURCES).replace(source, ""))),
        *CONTROLS.values(),
    ]
    found = []
    for task in TASKS:
        X, y = load(task).X.numpy(), load(task).y.numpy()
        if SOURCE_OF[task] == source and len(y) >= size + 20:
            parts = StratifiedShuffleSplit(20, train_size=size, random_state=0).split(y, y)
            found.append(
                np.mean([[score(method, X, y, *split)[0] for method in methods] for split in parts], 0)
            )
    return found


def print_small(workers):
    print_row("Training samples", "Tasks", "The prior's AUC", *CONTROLS, header=True)
    for size in (20, 50):
        by_source = in_parallel(run_small, [(source, size) for source in SOURCES], workers)
        found = np.array([task for tasks in by_source for task in tasks])
        gaps = found[:, 1:] - found[:, :1]
        cells = [f"{gap.mean():+.1f} ± {gap.std(ddof=1) / len(gap) ** 0.5:.1f}" for gap in gaps.T]
        print_row(size, len(found), f"{found[:, 0].mean():.1f}", *cells)


def results(workers):
    """For each method, (tasks, splits, 3): the AUC, the share of parts and the seconds."""
    score_designs(workers)
    rows = {name: (setting, False) for name, setting in PRIORS.items()}
    rows['`lam="prior"` on raw counts, with our zero replacement'] = ("accurate", True)
    found = {}
    for name, (setting, is_raw) in rows.items():
        by_task = ChainMap(
            *in_parallel(run_prior, [(setting, source, is_raw) for source in SOURCES], workers)
        )
        found[name] = np.array([by_task[task] for task in TASKS])
    return found | {
        name: np.array(in_parallel(run_peer, [(name, task) for task in TASKS], workers)) for name in PEERS
    }


def plot(found, file):
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    ours = {
        name.replace("`", ""): (v[..., 0].mean(), v[..., 1].mean())
        for name, v in found.items()
        if "raw" not in name
    }
    for points, colour, label in (
        (ours, "C0", "Measured, 21 tasks"),
        (PUBLISHED, "0.6", "Published, 25 tasks"),
    ):
        left.scatter(*np.array(list(points.values())).T[::-1], color=colour, label=label)
        for name, (auc, share) in points.items():
            side = -1 if share > 50 else 1
            left.annotate(
                name,
                (share, auc),
                (5 * side, -2),
                textcoords="offset points",
                fontsize=7,
                ha="left" if side > 0 else "right",
                color=colour,
            )
    left.set(xscale="log", xlabel="Parts used, %", ylabel="Mean AUC")
    left.legend(frameon=False, loc="lower left")
    prior = next(iter(found.values()))[..., 0].mean(1)
    for name, marker in zip(list(PEERS)[:2], "ox", strict=True):
        right.scatter(TASKS, prior - found[name][..., 0].mean(1), marker=marker, label=name)
    right.axhline(0, color="black", linewidth=0.5)
    right.set(xlabel="Task", ylabel="The prior's AUC less the peer's")
    right.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)
    plt.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--plot")
    given = parser.parse_args()
    found = results(given.workers)
    print(hardware())
    print_row(
        "Method",
        "AUC",
        "Against the first, ± standard error over tasks",
        "Parts used",
        "Seconds",
        header=True,
    )
    first = next(iter(found.values()))[..., 0].mean(1)
    for name, values in found.items():
        (auc, share, seconds), gaps = values.mean((0, 1)), values[..., 0].mean(1) - first
        paired = f"{gaps.mean():+.1f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.1f}" * bool(gaps.any())
        print_row(name, f"{auc:.1f}", paired, f"{share:.1f}%", f"{seconds:.2f}")
    print_row("Design", "Inner AUC", "Sources for which it was chosen", header=True)
    for design in DESIGNS:
        inner = np.mean([auc for third in THIRDS for auc in inner_scores(design, third).values()])
        print_row(design, f"{inner:.1f}", sum(choose_design(source) == design for source in SOURCES))
    print_small(given.workers)
    if given.plot:
        plot(found, given.plot)


if __name__ == "__main__":
    main()
