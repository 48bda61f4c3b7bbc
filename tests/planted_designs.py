"""Trials, repeated subjects, totals and survival times, planted in real tables.

As in `thinning`, a part falls by losing reads at random. Each design returns the arguments of `associations`,
and each part's true effect, which is NaN where the design gives a change no single size.
"""

from functools import cache

import numpy as np

import torchlc

from . import studies, thinning

FOLLOWED = ("ecam", "diet_trial")
# From the start of a trial to its end, a changed part falls by this many natural logs.
FALL = 2.0
HAZARD_RATIO = 1.3


@cache
def followed(name):
    """The counts, each sample's subject, and its time from 0 to 1."""
    if name == "ecam":
        study = studies.ecam()
        counts, subjects, times = study.counts, study.groups, study.y
    else:
        counts, sheet = studies.diet_trial()
        counts, subjects, times = counts.loc[sheet.index], sheet["Participant"], sheet["Timepoint"]
    counts = counts.to_numpy().round().astype(int)
    rows = counts.sum(1) > 1000
    times = np.asarray(times, float)[rows]
    subjects = np.unique(np.asarray(subjects)[rows], return_inverse=True)[1]
    return counts[rows], subjects, (times - times.min()) / np.ptp(times)


def _some_parts(counts, rng, n_sets=1):
    """Sets of a tenth of the common parts each."""
    common = rng.permutation(np.flatnonzero((counts > 0).mean(0) >= 0.5))
    size = max(len(common) // 10, 2)
    return [common[k * size : (k + 1) * size] for k in range(n_sets)]


def trial(name, kind, has_change, rng):
    counts, subjects, times = followed(name)
    groups = subjects
    if kind == "cages":
        groups = (rng.permutation(subjects.max() + 1) // 3)[subjects]
    arm = rng.permutation(groups.max() + 1)[groups] % 2
    changed, drugged = _some_parts(counts, rng, 2)
    truth = np.zeros(counts.shape[1])
    falls = np.zeros(counts.shape)
    for place, part in enumerate(changed if has_change else ()):
        falls[:, part] = FALL * times * (arm == place % 2)
        truth[part] = -FALL if place % 2 else FALL
    covariates = None
    rows = np.ones(len(counts), bool)
    if kind == "a drug goes with the arm":
        # Four in five of one arm take it, and one in five of the other.
        covariates = 1.0 * (rng.random(subjects.max() + 1)[subjects] < 0.2 + 0.6 * arm)
        falls[:, drugged] += (2 * FALL * times * covariates)[:, None]
    elif kind == "dropouts":
        rows = times <= rng.uniform(0.2, 1.5, subjects.max() + 1)[subjects] * np.where(arm, 0.8, 1.5)
    elif kind == "one arm ends halfway":
        rows = (arm == 0) | (times <= 0.5)
    elif kind == "cages":
        falls += rng.uniform(0, FALL, (groups.max() + 1, counts.shape[1]))[groups] * times[:, None]
    counts = rng.binomial(counts, np.exp(-falls))
    design = {"covariates": covariates, "groups": groups, "time": times}
    return (
        counts[rows],
        arm[rows],
        {key: own if own is None else own[rows] for key, own in design.items()},
        truth,
    )


def repeated(name, kind, has_change, rng):
    """A number with half of its variance within subjects. Two in five subjects have one sample, the rest
    three."""
    counts, subjects, _ = followed(name)
    rows = np.concatenate(
        [rng.permutation(np.flatnonzero(subjects == own))[: 1 if own % 5 < 2 else 3] for own in set(subjects)]
    )
    counts, subjects = counts[rows], subjects[rows]
    level = rng.random(subjects.max() + 1)[subjects]
    y = level + rng.random(len(rows))
    cause = y if kind == "the parts follow all of y" else 2 * level
    truth = np.zeros(counts.shape[1])
    falls = np.zeros(counts.shape)
    for place, part in enumerate(_some_parts(counts, rng)[0] if has_change else ()):
        falls[:, part] = FALL * (cause if place % 2 else 2 - cause)
        truth[part] = (-FALL if place % 2 else FALL) if cause is y else np.nan
    return rng.binomial(counts, np.exp(-falls)), y, {"groups": subjects}, truth


def totals(name, _, has_change, rng):
    """Most of the common parts fall to a quarter. The totals are measured with an error of 20%."""
    reads = thinning.reads_of(name)
    counts = reads[rng.choice(len(reads), thinning.N_SAMPLES, replace=False)]
    y = np.arange(len(counts)) % 2
    common = np.flatnonzero((counts > 0).mean(0) >= 0.5)
    truth = np.zeros(counts.shape[1])
    truth[rng.choice(common, round(0.6 * len(common)) * has_change, replace=False)] = np.log(thinning.FALL)
    kept = np.exp(np.outer(y, truth))
    loads = 1e10 * rng.lognormal(0, 0.5, len(y)) * (counts * kept).sum(1) / counts.sum(1)
    return rng.binomial(counts, kept), y, {"totals": loads * rng.lognormal(0, 0.2, len(y))}, truth


def hazards(name, kind, has_change, rng):
    """One part's centred log-ratio sets the hazard. The others may follow it, so they have no known truth."""
    reads = thinning.reads_of(name)
    counts = reads[rng.choice(len(reads), min(len(reads), 200), replace=False)]
    prevalence = (counts > 0).mean(0)
    low, high = (0.8, 1.0) if kind == "a common part" else (0.3, 0.8)
    # A table without such a part gives the nearest.
    distance = abs(prevalence - prevalence.clip(low, high))
    part = rng.choice(np.flatnonzero(distance == distance.min()))
    logs = np.log2(counts / counts.sum(1, keepdims=True) + 0.5 / np.median(counts.sum(1)))
    doublings = logs[:, part] - logs[:, prevalence >= 0.1].mean(1)
    truth = np.full(counts.shape[1], np.nan if has_change else 0.0)
    truth[part] = np.log(HAZARD_RATIO) * has_change
    time = rng.exponential(np.exp(-truth[part] * (doublings - doublings.mean())))
    end = rng.exponential(3, len(time))
    return counts, torchlc.Survival(np.minimum(time, end), time < end), {}, truth


TRIALS = ("plain", "a drug goes with the arm", "dropouts", "one arm ends halfway", "cages")
DESIGNS = {
    **{f"Trial: {kind}": (trial, kind, FOLLOWED) for kind in TRIALS},
    **{
        f"Repeated subjects: {kind}": (repeated, kind, FOLLOWED)
        for kind in ("the parts follow all of y", "they follow the subject's level")
    },
    "Totals: most common parts fall": (totals, "", thinning.TABLES),
    **{
        f"Hazard ratio of {kind}": (hazards, kind, thinning.TABLES)
        for kind in ("a common part", "a sparse part")
    },
}


def figures(design, name, has_change, seed, library=torchlc):
    """Of one run: the share of the named parts that is false, the power, and the share of the changed parts'
    intervals that hold the truth. What the run cannot tell is NaN."""
    plant, kind, _ = DESIGNS[design]
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), has_change])
    counts, y, options, truth = plant(name, kind, has_change, rng)
    if isinstance(y, torchlc.Survival):
        y = library.Survival(y.time, y.event)
    found = thinning.unwarned(counts, y, library, **options)
    _, lower, upper = (np.log(own.numpy()) if plant is hazards else own.numpy() for own in found._estimates())
    is_named = (found.q_value < 0.05).numpy()
    is_changed = (truth != 0) & ~(np.isnan(truth) & (plant is hazards))
    false = (is_named & (truth == 0)).sum() / max(is_named.sum(), 1) if (truth == 0).any() else np.nan
    has_size = is_changed & ~np.isnan(truth) & ~np.isnan(lower)
    holds = ((lower <= truth) & (truth <= upper))[has_size]
    return (
        false,
        is_named[is_changed].mean() if has_change else np.nan,
        holds.mean() if len(holds) else np.nan,
    )
