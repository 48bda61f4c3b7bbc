"""Changes planted by taking reads away from real samples, which keeps their real noise and zeros."""

import warnings
from functools import cache

import numpy as np

import torchlc

from . import studies

TABLES = ("crohn", "ravel", "central_park", "hmp_stool", "kim")
N_SAMPLES, FALL = 100, 0.25


@cache
def reads_of(name):
    counts = getattr(studies, name)().counts.to_numpy().round().astype(int)
    return counts[counts.sum(1) > 1000]


def _tenth(counts, y, rng):
    """Half of them fall in the cases, and half in the controls."""
    common = np.flatnonzero((counts > 0).mean(0) >= 0.25)
    parts, kept = rng.choice(common, max(len(common) // 10, 2), replace=False), np.ones(counts.shape)
    for place, part in enumerate(parts):
        kept[y == place % 2, part] = FALL
    return kept, parts


def _guild(counts, y, rng):
    common = np.flatnonzero((counts > 0).mean(0) >= 0.25)
    logs = np.log(counts[:, common] + 0.5)
    likeness = np.corrcoef((logs - logs.mean(1, keepdims=True)).T)[rng.integers(len(common))]
    parts, kept = common[np.argsort(-likeness)[: max(len(common) // 10, 2)]], np.ones(counts.shape)
    kept[np.ix_(y == 1, parts)] = FALL
    return kept, parts


def _bloom(counts, y, rng):
    """The commonest part grows twentyfold, and the depths stay alike."""
    shares = counts / counts.sum(1, keepdims=True)
    part, factors = np.median(shares, 0).argmax(), np.ones(counts.shape)
    factors[y == 1, part] = 20
    return factors / (shares * factors).sum(1, keepdims=True) / 20, [part]


def _noisier(counts, y, rng):
    kept, parts = _tenth(counts, y, rng)
    return kept * np.exp(-1.5 + y[:, None] * rng.uniform(-1.5, 1.5, counts.shape)), parts


def _shallow(ratio, planted=_tenth):
    def design(counts, y, rng):
        kept, parts = planted(counts, y, rng)
        return kept / ratio ** y[:, None], parts

    return design


def _nothing(counts, y, rng):
    return np.ones(counts.shape), []


def _most_fall(counts, y, rng):
    prevalence, kept = (counts > 0).mean(0), np.ones(counts.shape)
    commoner = np.argsort(-prevalence)[: (prevalence >= 0.1).sum() // 2]
    parts = rng.choice(commoner, round(0.6 * len(commoner)), replace=False)
    kept[np.ix_(y == 1, parts)] = FALL
    return kept, parts


DESIGNS = {
    "A tenth of the parts change": _tenth,
    "A guild falls together": _guild,
    "One part blooms": _bloom,
    "The small group is noisier": _noisier,
    "Cases are read an eighth as deep": _shallow(8),
    "Cases are read a quarter as deep": _shallow(4),
    "No change": _nothing,
    "No change, a quarter as deep": _shallow(4, _nothing),
    "No change, a thirtieth as deep": _shallow(30, _nothing),
    "Most of the common parts fall": _most_fall,
}


def planted(name, design, seed):
    """The counts, the classes, and which parts change."""
    rng, reads = np.random.default_rng([seed, list(DESIGNS).index(design)]), reads_of(name)
    counts = reads[rng.choice(len(reads), N_SAMPLES, replace=False)]
    y = 1 * (np.arange(N_SAMPLES) < (20 if DESIGNS[design] is _noisier else N_SAMPLES // 2))
    kept, parts = DESIGNS[design](counts, y, rng)
    return rng.binomial(counts, kept.clip(max=1)), y, np.isin(np.arange(counts.shape[1]), parts)


def unwarned(table, y, library=torchlc, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return library.associations(table, y, **options)


def false_share_and_power(is_named, is_true):
    return (is_named & ~is_true).sum() / max(is_named.sum(), 1), (is_named & is_true).sum() / max(
        is_true.sum(), 1
    )
