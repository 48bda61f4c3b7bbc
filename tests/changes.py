"""Changes planted on the absolute amounts of real tables, for the calibration benchmark and its slice."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import torchlc
from torchlc.analysis.signal import signal_p_value
from torchlc.resampling.study import Study

from . import studies

# The samples that are drawn, and the planted factor.
TABLES = {
    "atlas": (200, 2),
    "mmuphin": (400, 8),
    "hmp2": (400, 4),
    "yachida": (300, 4),
    "crohn": (300, 3),
    "ravel": (300, 6),
}
WAYS = ("common parts rise", "any part rises or falls", "parts move in")
# For tables of proportions.
_DEPTH = 100_000


@cache
def shares_of(name):
    """The shares of the parts that pass the filter, each sample's depth, and the samples' groups."""
    study = getattr(studies, name)()
    table = study.counts.to_numpy()
    totals = table.sum(1)
    table = table[:, (table > 0).mean(0) >= 0.1]
    depths = totals.clip(max=1e6) if totals.max() > 1000 else np.full(len(table), _DEPTH)
    rows = (table.sum(1) > 0) & (depths >= 500)
    groups = None if study.groups is None else np.unique(study.groups[rows], return_inverse=True)[1]
    return table[rows] / table[rows].sum(1, keepdims=True), depths[rows], groups


def drawn(name, rng):
    shares, depths, groups = shares_of(name)
    rows = rng.permutation(len(shares))[: TABLES[name][0]]
    return shares[rows], depths[rows], None if groups is None else groups[rows]


def planted(shares, is_case, count, way, factor, rng):
    """The amounts, and which parts were changed."""
    prevalence, amounts = (shares > 0).mean(0), shares.copy()
    count = min(count, shares.shape[1] // 4)
    pool = np.flatnonzero(prevalence >= (np.median(prevalence) if way == WAYS[0] else 0.1))
    parts = rng.choice(pool, count, replace=False)
    for place, part in enumerate(parts):
        if way == WAYS[2]:
            # Half of the cases gain the part, whether they had it or not, as much as a carrier has.
            gains = rng.choice(shares[shares[:, part] > 0, part], len(shares)) * (
                rng.random(len(shares)) < 0.5
            )
            amounts[:, part] += is_case * gains
        else:
            amounts[:, part] *= factor ** (is_case * (-1.0 if way == WAYS[1] and place % 2 else 1.0))
    return amounts, np.isin(np.arange(shares.shape[1]), parts)


def sequenced(amounts, depths, rng):
    return rng.multinomial(depths.astype(int), amounts / amounts.sum(1, keepdims=True)).astype(float)


def named(counts, y, **options):
    """Which parts reach q < 0.05, and whether a warning named the depth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = torchlc.associations(counts, y, **options)
    return (found.q_value < 0.05).numpy(), any("depth" in str(warning.message) for warning in caught)


def _passing(counts, p_values):
    is_tested, found = (counts > 0).mean(0) >= 0.1, np.zeros(counts.shape[1], bool)
    found[is_tested] = stats.false_discovery_control(np.nan_to_num(p_values[is_tested], nan=1.0)) < 0.05
    return found


def _log_ratios(counts):
    logs = np.log(np.where(counts > 0, counts, 0.5))
    return logs - logs.mean(1, keepdims=True)


def named_by_median(counts, y):
    """Each centred log-ratio on y, less the median slope, much as LinDA does."""
    X, x = _log_ratios(counts), y - y.mean()
    slopes = x @ X / (x @ x)
    errors = (X - np.outer(x, slopes)).std(0, ddof=2) / np.linalg.norm(x)
    return _passing(counts, 2 * stats.t.sf(np.abs(slopes - np.median(slopes)) / errors, len(y) - 2))


def from_signal(name, count, way, seed):
    """True and false parts: ours, and those of the median-corrected regression."""
    rng = np.random.default_rng([seed, count, WAYS.index(way)])
    shares, depths, _ = drawn(name, rng)
    y = rng.permutation(len(shares)) % 2.0
    amounts, is_true = planted(shares, y, count, way, TABLES[name][1], rng)
    counts = sequenced(amounts, depths, rng)
    return [
        (found & side).sum()
        for found in (named(counts, y)[0], named_by_median(counts, y))
        for side in (is_true, ~is_true)
    ]


NULLS = (
    "two classes",
    "a rare class",
    "a skewed number",
    "three classes",
    "a survival time",
    "subjects",
    "batches",
)


def from_noise(name, kind, seed):
    """How many parts are named. Tables without subjects or batches get made-up ones."""
    rng = np.random.default_rng([seed, 1, NULLS.index(kind)])
    shares, depths, groups = drawn(name, rng)
    n, options = len(shares), {}
    y = {
        "a rare class": lambda: 1.0 * (rng.permutation(n) < n // 12),
        "a skewed number": lambda: rng.lognormal(size=n),
        "three classes": lambda: rng.choice(list("abc"), n),
        "a survival time": lambda: torchlc.Survival(rng.exponential(size=n), rng.random(n) < 0.6),
    }.get(kind, lambda: rng.permutation(n) % 2.0)()
    if kind == "subjects":
        if name != "hmp2":
            groups = np.sort(rng.integers(0, n // 4, n))
            shares = shares[groups] * rng.lognormal(0, 0.5, shares.shape)
        y, options = (rng.permutation(groups.max() + 1) % 2.0)[groups], {"groups": groups}
    if kind == "batches":
        if name not in ("mmuphin", "atlas"):
            groups = rng.integers(0, 5, n)
            shares = shares * rng.lognormal(0, 0.7, (5, shares.shape[1]))[groups]
        y = 1.0 * (rng.random(n) < rng.uniform(0.1, 0.9, groups.max() + 1)[groups])
        options = {
            "covariates": pd.Series(groups)
            .astype("category")
            .to_frame()
            .astype(str)
            .radd("batch ")
            .to_numpy()
        }
    return named(sequenced(shares, depths, rng), y, **options)[0].sum()


def from_depth(name, seed):
    """With cases sequenced three times as deep: how many parts are named, and whether a warning says so."""
    rng = np.random.default_rng([seed, 2])
    shares, depths, _ = drawn(name, rng)
    y = rng.permutation(len(shares)) % 2.0
    found, has_warned = named(sequenced(shares, depths.clip(max=30_000) / 3 ** (1 - y), rng), y)
    return found.sum(), has_warned


def from_pairs(name, seed):
    """True and false parts in 30 pairs with 5 planted: ours, and those of a paired t-test of log-ratios."""
    rng = np.random.default_rng([seed, 3])
    shares, depths, _ = drawn(name, rng)
    pair, y = np.arange(60) // 2, np.arange(60) % 2.0
    shares = shares[pair] * rng.lognormal(0, 0.5, (60, shares.shape[1]))
    amounts, is_true = planted(shares, y, 5, WAYS[0], 1.8, rng)
    counts = sequenced(amounts, depths[:60], rng)
    X = _log_ratios(counts)
    paired = _passing(counts, stats.ttest_rel(X[1::2], X[::2]).pvalue)
    return [
        (found & side).sum()
        for found in (named(counts, y, groups=pair)[0], paired)
        for side in (is_true, ~is_true)
    ]


@cache
def signature_as_truth(name, strength):
    """A real table, and its own signature's log-odds and coefficients, multiplied by `strength`."""
    study = getattr(studies, name)()
    X, groups = study.table(), study.groups if name == "hmp2" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlc.DataWarning)
        found = torchlc.stability_selection(
            X, study.labels, loss="logistic", groups=groups, prune=True, progress=False
        )
    return (
        X,
        groups,
        strength * found.predict(X).numpy(),
        strength * found.fit.coef.numpy(),
        found.selected.numpy(),
    )


def from_own_formula(name, strength, seed):
    """Of the signature's parts: how many intervals of `debias` hold the truth, how many there are, and of how
    many."""
    X, groups, log_odds, truth, parts = signature_as_truth(name, strength)
    y = 1.0 * (np.random.default_rng([seed, 4]).logistic(size=len(X)) < log_odds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlc.DataWarning)
        found = torchlc.debias(X, y, loss="logistic", groups=groups, progress=False)
    lower, upper = found.lower.numpy()[parts], found.upper.numpy()[parts]
    return ((lower <= truth[parts]) & (truth[parts] <= upper)).sum(), np.isfinite(lower).sum(), len(parts)


def signal_with_visits(loss, strength, seed):
    """The p-value of the test for any signal, for ECAM's infants with their age as a covariate."""
    study, rng = studies.ecam(), np.random.default_rng([seed, 5])
    X, units = study.table().to_numpy(), np.unique(study.groups, return_inverse=True)[1]
    top, bottom = rng.choice(X.shape[1], 2, replace=False)
    ratio, age = X[:, top] - X[:, bottom], (study.y - study.y.mean()) / study.y.std()
    y = (
        age
        + strength * ratio / ratio.std()
        + rng.normal(size=units.max() + 1)[units]
        + rng.normal(size=len(X))
    )
    model = {"loss": loss, "covariates": age[:, None], "standardize": True}
    return signal_p_value(Study(X, y if loss == "ls" else 1.0 * (y > 0), model), units, None, seed)
