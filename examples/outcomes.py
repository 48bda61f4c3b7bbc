"""Survival times and five classes on real studies, with held-out figures.

TORCHLC_DATA must name a folder with MiSurv/, FLORAL/ and coda4microbiome/; see docs/example-data.md.
"""

import argparse
import os
from pathlib import Path

import torchlc
from torchlc import io, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--quick", action="store_true", help="a coarse run, to see that it works")
given = parser.parse_args()
grid = {"n_lams": 2, "min_ratio": 0.7} if given.quick else {"n_lams": 15, "min_ratio": 0.1}


def read(name, target, *covariates):
    file = Path(os.environ["TORCHLC_DATA"], name)
    return io.join(io.read_table(file), io.read_metadata(file), target, covariates, labels=True)


def chosen_by_cross_validation(X, y, **model):
    return torchlc.cross_validate(X, y, progress=False, **grid, **model)


def report(title, data, y, **model):
    """Lambda is chosen within each of the outer folds, so the held-out figure owes nothing to its samples."""
    prepare, model = {"min_prevalence": 0.1}, {"covariates": data.covariates, "standardize": True, **model}
    options = {"prepare": prepare, "n_permutations": 0, "folds": 2 if given.quick else 5, **model}
    held_out = torchlc.evaluate(data.table, y, chosen_by_cross_validation, **options)
    cv = chosen_by_cross_validation(torchlc.prepare(data.table, **prepare), y, **model)
    print(f"\n{title}\n{held_out}\n{cv.fit}")
    given.output.mkdir(parents=True, exist_ok=True)
    plot.predictions(held_out).figure.savefig(
        given.output / f"{title.partition(':')[0].lower()}.png", dpi=100
    )


for title, covariates in (
    ("Mice: weeks to diabetes", ()),
    ("Adjusted: beside sex and antibiotics", ("Sex", "Antibiotics")),
):
    mice = read("MiSurv/biom.Rdata", "T1Dweek", *covariates)
    times = torchlc.Survival(mice.y, mice.metadata["T1D"])
    report(title, mice, times, loss="cox")
alone = torchlc.evaluate(
    torchlc.prepare(mice.table),
    times,
    lambda X, y, **model: torchlc.refit(X, y, [], **model),
    n_permutations=0,
    loss="cox",
    covariates=mice.covariates,
)
print(f"Sex and antibiotics alone: {alone}")

cancer = read("FLORAL/YachidaS_2019.Rdata", "y")
report("Yachida: five classes", cancer, cancer.y, loss="multinomial")

tutorial = read("coda4microbiome/data_survival.rda", "Event_time")
X, times = torchlc.prepare(tutorial.table), torchlc.Survival(tutorial.y, tutorial.metadata["Event"])
cv = torchlc.cross_validate(
    X, times, folds=10, loss="cox", metric="c-index", rule="1se", progress=False, **grid
)
n_taxa, crossed = int(cv.fit.coef.count_nonzero()), cv.score[cv.lams == cv.lam].item()
print(f"\ncoda4microbiome's survival table: {n_taxa} taxa, C-index {cv.refit().c_index:.2f} after a refit,")
print(f"and {crossed:.2f} cross-validated. Its tutorial has 9, 0.73 and 0.68.")
