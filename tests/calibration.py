"""Noise and planted signals on the real tables, for the calibration benchmark and its slice in the tests."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import torchlc

from . import studies

TABLES = ("yachida", "crohn", "ecam", "ravel", "combo", "soil", "rocks")
NOISES = ("normal", "lognormal", "permuted")
# The signal's variance over the noise's, for an R² of 0.59.
SIGNAL_TO_NOISE = 1.44


@dataclass
class Case:
    """A table with a task: "regression", "classes" or "trac"."""

    name: str
    task: str

    @cached_property
    def study(self):
        return getattr(studies, self.name)()

    @cached_property
    def X(self):
        return self.study.table()

    @cached_property
    def tree(self):
        return torchlc.Tree.from_taxonomy(self.study.taxonomy, self.X.columns)

    @cached_property
    def units(self):
        groups = self.study.groups
        return np.arange(len(self.X)) if groups is None else np.unique(groups, return_inverse=True)[1]

    @property
    def model(self):
        return {"groups": self.study.groups, "progress": False} | (
            {"loss": "logistic"} if self.task == "classes" else {}
        )

    def noise(self, kind, rng):
        """Where subjects repeat, half of its variance is the subject's, and classes are the subject's."""
        if kind == "permuted":
            real = self.study.labels if self.task == "classes" else self.study.y
            one_each = np.zeros(self.units.max() + 1)
            order = rng.permutation(len(real))
            one_each[self.units[order]] = real[order]
            return rng.permutation(one_each)[self.units]
        values = rng.normal(size=self.units.max() + 1)
        if self.task == "classes":
            return 1.0 * (values > np.quantile(values, 0.5 if kind == "normal" else 0.8))[self.units]
        values = values[self.units]
        if self.study.groups is not None:
            values = (values + rng.normal(size=len(values))) / np.sqrt(2)
        return values if kind == "normal" else np.exp(values)

    def planted(self, rng):
        """y, and the six sets of parts behind it: single parts, or for trac three clades and three parts."""
        p, sets = self.X.shape[1], []
        if self.task == "trac":
            clades = [set(row.nonzero()[:, 0].tolist()) for row in self.tree.operator[p:]]
            for index in rng.permutation(len(clades)):
                if (
                    len(sets) < 3
                    and 2 <= len(clades[index]) <= p / 4
                    and not clades[index] & set().union(*sets)
                ):
                    sets.append(clades[index])
        free = [part for part in rng.permutation(p).tolist() if part not in set().union(*sets)]
        sets += [{part} for part in free[: 6 - len(sets)]]
        means = np.stack([self.X.to_numpy()[:, sorted(parts)].mean(1) for parts in sets], 1)
        signal = means @ np.array([1, -1, 1, -1, 1, -1])
        y = signal + rng.normal(size=len(signal)) * signal.std() / np.sqrt(SIGNAL_TO_NOISE)
        return (studies.halves(y) if self.task == "classes" else y), sets

    def select(self, y, seed, is_calibrated, **more):
        """The sets of parts that are selected. The other rule is the released one for the task."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchlc.DataWarning)
            if self.task != "trac":
                rule = "calibrated" if is_calibrated else "first" if self.task == "classes" else "fixed"
                found = torchlc.stability_selection(self.X, y, seed=seed, rule=rule, **self.model, **more)
                return [{part} for part in found.selected.tolist()]
            if is_calibrated:
                found = torchlc.trac(self.X, y, self.tree, seed=seed, **self.model)
                return [set(self.X.columns.get_indexer(parts)) for parts in found.members.values()]
            model = {"constraints": self.tree.aggregate_constraints(), **self.model}
            found = torchlc.stability_selection(self.tree.aggregate(self.X), y, seed=seed, **model)
            return [set(row.nonzero()[:, 0].tolist()) for row in self.tree.operator[found.selected]]

    def from_noise(self, kind, seed, is_calibrated=True, **more):
        return len(
            self.select(self.noise(kind, np.random.default_rng([seed, 7])), seed, is_calibrated, **more)
        )

    def from_signal(self, seed, is_calibrated=True, **more):
        """How many of the six were found, and how many others. A clade counts if most parts are shared."""
        y, sets = self.planted(np.random.default_rng([seed, 8]))
        found = self.select(y, seed, is_calibrated, **more)
        match = np.array([[2 * len(a & b) > len(a | b) for a in sets] for b in found]).reshape(-1, 6)
        return int(match.any(0).sum()), int((~match.any(1)).sum())

    def null_inference(self, kind, seed):
        """The share of p-values below 0.05, whether any q-value is, and the share that is NaN."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchlc.DataWarning)
            found = torchlc.debias(self.X, self.noise(kind, np.random.default_rng([seed, 9])), **self.model)
        is_tested = found.p_value.isfinite()
        share = (found.p_value[is_tested] < 0.05).double().mean()
        return float(share), bool((found.q_value < 0.05).any()), float(1 - is_tested.double().mean())


def cases(names=TABLES, tasks=("regression", "classes", "trac")):
    every = (Case(name, task) for name in names for task in tasks)
    return [case for case in every if case.task != "trac" or case.study.lineages is not None]
