"""Many outcomes: accuracy on five metabolomes, what noise gets named, and the speed of cross-validation.

python -m benchmarks.many [accuracy] [noise] [speed] [--draws 10]
"""

import argparse
import resource
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import GroupKFold

import torchlc
from tests import studies
from torchlc.analysis.many import parts
from torchlc.analysis.many.ridge import SharedRidge

from .timing import print_row

# Of the metabolites, those that are found in this share of the samples; and of the genera, so many at most.
_LEAST_FOUND, _MOST_FOR_THE_LASSO = 0.3, 300
_ALPHAS = np.logspace(0, 5, 20)


def study(name):
    table, Y, subjects = studies.metabolome(name)
    return table, Y.loc[:, ((Y.notna() & (Y != 0)).mean() > _LEAST_FOUND) & (Y.nunique() > 5)], subjects


def for_peers(table, Y, train):
    """As their users prepare them: centred log-ratios, and standardised logs with the mean for a gap."""
    if not (Y < 0).any(axis=None):
        Y = np.log(Y + Y.where(Y > 0).min() / 2 * (Y == 0).any())
    rule, Y = torchlc.Preparation.fit(table.iloc[train], min_prevalence=0.1), Y.iloc[train]
    return rule.transform(table).to_numpy(), ((Y - Y.mean()) / Y.std()).fillna(0).to_numpy()


def ours(table, Y, subjects, train, test):
    # The pairs play no role in prediction, and take most of the time.
    with mock.patch.object(parts, "pairs", return_value=(None, np.zeros(0))):
        found = torchlc.analyse_many(table.iloc[train], Y.iloc[train], None, subjects.iloc[train], False)
    return found.fit.predict_counts(table.iloc[test]).T.numpy(), found.fit.outcome_names


def untrained(*data):
    with mock.patch.object(SharedRidge, "learn"):
        return ours(*data)


def lasso(table, Y, subjects, train, test):
    X, values = for_peers(table, Y, train)
    X = X[:, np.argsort(-X[train].std(0))[:_MOST_FOR_THE_LASSO]]
    found = torchlc.cross_validate(
        X[train], values.T, groups=subjects.to_numpy()[train], progress=False, n_lams=20, min_ratio=0.1
    )
    return found.fit.predict(X[test]).T.numpy(), Y.columns


def ridge(table, Y, subjects, train, test):
    X, values = for_peers(table, Y, train)
    return RidgeCV(_ALPHAS, alpha_per_target=True).fit(X[train], values).predict(X[test]), Y.columns


def forest(table, Y, subjects, train, test):
    """One forest of all outcomes, on the shares, which suit it better than log-ratios."""
    shares = table.div(table.sum(axis=1), axis=0).loc[:, (table.iloc[train] > 0).mean() >= 0.1].to_numpy()
    model = RandomForestRegressor(300, max_features="sqrt", min_samples_leaf=2, random_state=0, n_jobs=-1)
    return model.fit(shares[train], for_peers(table, Y, train)[1]).predict(shares[test]), Y.columns


METHODS = {
    "`analyse_many`": ours,
    "The same, untrained": untrained,
    "A lasso for each outcome": lasso,
    "`RidgeCV`": ridge,
    "A random forest": forest,
}


def accuracy(_):
    print(
        "The mean Spearman correlation on new subjects, in four folds. A constant prediction counts as 0.\n"
    )
    print_row("", *studies.METABOLOMES, "Mean", header=True)
    for label, method in METHODS.items():
        means = []
        for table, Y, subjects in map(study, studies.METABOLOMES):
            scores = []
            for train, test in GroupKFold(4).split(table, groups=subjects):
                values, names = method(table, Y, subjects, train, test)
                predicted = pd.DataFrame(values, Y.index[test], names)
                scores.append(Y.iloc[test].corrwith(predicted, method="spearman").fillna(0).mean())
            means.append(np.mean(scores))
        print_row(label, *(f"{mean:.3f}" for mean in (*means, np.mean(means))))


def _noise(kind, Y, subjects, rng):
    codes = pd.factorize(subjects)[0]
    if kind == "the real outcomes, shuffled":
        return Y.iloc[rng.permutation(len(Y)), :100].set_axis(Y.index)
    values = rng.normal(size=(len(Y), 100))
    if kind == "noise of the subject":
        values = 0.3 * values + rng.normal(size=(codes.max() + 1, 100))[codes]
    return pd.DataFrame(np.exp(values), Y.index)


def noise(draws):
    print_row(
        "100 outcomes of",
        "Runs",
        "Runs that name an outcome",
        "Runs that name a pair",
        "p below 0.05",
        "p below 0.001",
        header=True,
    )
    for kind in ("skewed noise", "noise of the subject", "the real outcomes, shuffled"):
        runs = []
        for table, Y, subjects in map(studies.metabolome, studies.METABOLOMES):
            for seed in range(draws):
                given = _noise(kind, Y, subjects, np.random.default_rng(seed))
                found = torchlc.analyse_many(table.iloc[:, :600], given, groups=subjects, progress=False)
                p_values = found.to_frame()["p_value"].dropna()
                runs.append(
                    [
                        bool(found.predictable),
                        len(found.pairs) > 0,
                        (p_values < 0.05).mean(),
                        (p_values < 0.001).mean(),
                    ]
                )
        print_row(kind, len(runs), *(f"{share:.1%}" for share in np.mean(runs, 0)))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed(_):
    torchlc.compile_kernels()
    table, Y, _ = studies.metabolome("Kim")
    X, values = torchlc.prepare(table, min_prevalence=0.1).to_numpy(), Y.to_numpy().T

    def validate(y, **model):
        return lambda: torchlc.cross_validate(X, y, progress=False, **model)

    validate(values[:2])(), validate(values[:2], penalty="ridge")()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    together = seconds(validate(values))
    print(
        f"Peak memory grew by {(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20:.2f} "
        f"GB\n"
    )
    ridges = min(seconds(validate(values, penalty="ridge")) for _ in range(3))
    peers = {
        "A loop of `cross_validate`": (together, lambda: [validate(y)() for y in values]),
        "`LassoCV`, with 40 values down to 0.01": (
            together,
            lambda: [LassoCV(alphas=40, eps=0.01).fit(X, y) for y in values],
        ),
        "A tenth of the outcomes at once": (together, validate(values[::10])),
        "With a ridge alone: `RidgeCV`": (
            ridges,
            lambda: RidgeCV(np.logspace(0, 5, 40), alpha_per_target=True).fit(X, values.T),
        ),
        "With a ridge alone: a loop": (ridges, lambda: [validate(y, penalty="ridge")() for y in values]),
    }
    print_row("Peer", "All at once, s", "Peer, s", "Peer over ours", header=True)
    for name, (own, work) in peers.items():
        theirs = seconds(work)
        if theirs < 1:
            theirs = min(seconds(work) for _ in range(3))
        print_row(name, f"{own:.2f}", f"{theirs:.2f}", f"{theirs / own:.2f}")
    print(f"\nanalyse_many takes {seconds(lambda: torchlc.analyse_many(table, Y, progress=False)):.0f} s")


def main():
    jobs = {"speed": speed, "accuracy": accuracy, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(jobs))
    parser.add_argument("--draws", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for job in given.jobs:
        jobs[job](given.draws)


if __name__ == "__main__":
    main()
