"""Applying the model of an analysis to a new table, and saying where that cannot be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.frames import as_pandas, is_frame, is_pandas, listing, repeated
from .._support.optional import require
from ..data.preparation import WHOLE, Preparation, sum_columns
from ..data.skew import in_own_units
from ..data.taxonomy import clades_at, lineages_of, short_names
from ..exceptions import DataWarning, quiet, warn
from ..fitting.fit import Fit
from ..inference.separation import Separation
from ..io.columns import encode_new
from ..resampling.conformal import share_of_subject, upper_end
from .inputs import Inputs
from .training import Training, digests_of

# A table with so few samples may list only the parts that they hold.
_FEW_SAMPLES = 3
_LISTED_SAMPLES = 3
_INTERVAL_LEVEL = 0.9


def reach_of(errors: np.ndarray, subjects: np.ndarray) -> float:
    """The size that the error of a new subject's sample stays within, from the held-out errors (n,)."""
    weight = torch.from_numpy(share_of_subject(subjects))
    return float(upper_end(torch.tensor(np.abs(errors)), weight, _INTERVAL_LEVEL))


@dataclass(frozen=True)
class Predictor:
    """`selected` are the parts of the signature. `training` is None for the output of version 0.1.

    `shift` is that of an outcome that was taken in logs. `reach` is half the width of a number's interval, on
    the model's scale.
    """

    fit: Fit
    classes: list[str] | None
    selected: list[str]
    has_signal: bool
    rank: str | int | None
    training: Training | None
    separation: Separation | None = None
    shift: float | None = None
    reach: float | None = None

    @property
    def rule(self) -> Preparation:
        assert self.fit.preparation is not None
        return self.fit.preparation

    def frame(self, table: Any, covariates: Any, taxonomy: Any, fill_absent: bool) -> Any:
        """The predictions on the outcome's own scale, each with its flag and the reason."""
        table = self.with_samples_in_rows(table)
        return self.as_frame(table.index, *self.predict(table, covariates, taxonomy, fill_absent))

    def as_frame(self, ids: Any, values: Tensor, reasons: list[list[str]]) -> Any:
        """`frame`, from what `predict` gave."""
        pandas = require("pandas", "Predicting")
        is_void = values.reshape(len(values), -1)[:, 0].isnan().numpy()
        frame = pandas.DataFrame(self.fit.outcome._columns(values, self.classes), ids)
        if self.shift is not None:
            frame["prediction"] = in_own_units(values.numpy(), self.shift)
        frame.loc[is_void] = np.nan
        frame["flag"] = ["outside" if own else "ok" for own in reasons]
        frame["reason"] = ["; ".join(own) or "none" for own in reasons]
        if self.reach is not None:
            frame["lower"] = in_own_units(values.numpy() - self.reach, self.shift)
            frame["upper"] = in_own_units(values.numpy() + self.reach, self.shift)
        return frame.rename_axis("sample")

    def predict(
        self, table: Any, covariates: Any, taxonomy: Any, fill_absent: bool
    ) -> tuple[Tensor, list[list[str]]]:
        """As `Fit.predict`, with NaN where there is none, and each sample's reasons for doubt."""
        table = self.with_samples_in_rows(table)
        amounts, is_absent = self._amounts(table, taxonomy, fill_absent)
        is_selected = np.isin(self.rule.parts, self.selected)
        absent = short_names([self.rule.parts[part] for part in np.flatnonzero(is_absent & is_selected)])
        reasons = [[f"{listing(absent)} of the signature is taken as 0"] if absent else [] for _ in amounts]
        is_void = self._fill_gaps(amounts, reasons)
        for row in np.flatnonzero(amounts.sum(1) == 0):
            reasons[row].append("it has none of the model's parts")
        is_void |= amounts.sum(1) == 0
        if covariates is not None and len(covariates) == len(table):
            has_gap = covariates.isna().any(axis=1).to_numpy()
            for row in np.flatnonzero(has_gap):
                reasons[row].append("it has no value of a covariate")
            is_void = is_void | has_gap
            covariates = covariates.fillna(0.0)
        amounts[is_void] = 1.0
        with quiet():
            X = self.rule._marked(type(table)(amounts, table.index, self.rule.parts))
            values = self.fit.predict(X, covariates, offset=0)
        # Many outcomes get a column each, as classes do.
        values = values.T if self.fit.batch_shape else values
        if self.training is not None:
            found = self.training.reasons(self.fit, amounts, X.to_numpy(), values.numpy(), covariates)
            missed = self.training.missed(self.fit, X.to_numpy(), is_absent & ~is_selected)
            reasons = [
                own + (lack + more) * (not void)
                for own, lack, more, void in zip(reasons, missed, found, is_void, strict=True)
            ]
        for row in np.flatnonzero(self._rests_on_separation(covariates, len(table)) & ~is_void):
            reasons[row].append("it rests on a covariate that separated the outcome in training")
        values[torch.from_numpy(is_void)] = torch.nan
        self._warn(table.index, reasons)
        return values, reasons

    def _rests_on_separation(self, covariates: Any, n: int) -> np.ndarray:
        if self.separation is None:
            return np.zeros(n, bool)
        return self.separation.decides(
            covariates.rename(columns=str)[self.fit.covariate_names].to_numpy(float)
        )

    def digests(self, table: Any, taxonomy: Any) -> list[str]:
        """Those of the samples' shares of the model's parts, by which a training sample is known again."""
        return digests_of(self._amounts(self.with_samples_in_rows(table), taxonomy, True)[0])

    def as_trained(self, inputs: Inputs, table: Any, covariates: Any) -> tuple[Any, Any]:
        """New data with the names and the coding of the old."""
        pandas = require("pandas", "analyse")
        table = as_pandas(table)
        covariates = as_pandas(covariates)
        if not is_frame(table):
            table = pandas.DataFrame(np.asarray(table), columns=inputs.columns)
        table = self.with_samples_in_rows(table)
        if covariates is not None and not is_pandas(covariates):
            covariates = pandas.DataFrame(
                np.asarray(covariates).reshape(len(table), -1), table.index, list(inputs.levels)
            )
        if covariates is not None:
            covariates = encode_new(pandas.DataFrame(covariates), inputs.levels)
            if set(covariates.index) == set(table.index) and table.index.is_unique:
                covariates = covariates.loc[table.index]
        return table, covariates

    def with_samples_in_rows(self, table: Any) -> Any:
        known = {*self.rule.source_parts, *self.rule.parts}
        across, down = (len(known.intersection(map(str, ids))) for ids in (table.columns, table.index))
        table = (table.T if down > max(across, len(table) / 2) and not across else table).rename(columns=str)
        if twice := repeated(table.columns):
            raise ValueError(f"table has more than one column named {listing(twice)}. Sum or rename them.")
        return table

    def _amounts(self, table: Any, taxonomy: Any, fill_absent: bool) -> tuple[np.ndarray, np.ndarray]:
        """Those (m, p) of the model's parts, with NaN for a gap; and which parts (p,) the table lacks."""
        rule = self.rule
        names = list(table.columns)
        place = dict(zip(rule.source_parts, rule.target, strict=True))
        by_clade = {name: index for index, name in enumerate(rule.parts)}
        if taxonomy is not None:
            if self.rank is None:
                raise ValueError(
                    "taxonomy is for a model that sums its parts to a rank, and this one does not. Leave "
                    "it out."
                )
            names = _clades(taxonomy, self.rank, names, rule.parts)
            place = by_clade
            fill_absent = True
        elif len(by_clade.keys() & set(names)) > len({name for name in names if place.get(name, -1) >= 0}):
            place = by_clade
        target = np.array([place.get(name, -1) for name in names])
        is_known = np.array([name in place for name in names])
        used = table.iloc[:, target >= 0].astype(float)
        if (used < 0).any(axis=None) or np.isinf(used).any(axis=None):
            raise ValueError(
                "table has negative or infinite values. Pass raw counts, proportions or concentrations."
            )
        amounts = sum_columns(used.to_numpy(), target[target >= 0], len(rule.parts))

        numbers = table.select_dtypes("number")
        totals = np.nansum(numbers.to_numpy(float), 1)
        wanted = [name for name, index in place.items() if index >= 0]
        present = set(names)
        if lacking := [name for name in wanted if name not in present]:
            unknown = numbers.loc[:, numbers.columns.isin(table.columns[~is_known])].sum().sum()
            is_sparse = len(table) <= _FEW_SAMPLES and unknown <= totals.sum() / 2
            _check_lacking(lacking, len(wanted), fill_absent, is_sparse, self.rank)
        if rule.total is None and rule.floors is None:
            amounts = self._in_own_unit(amounts, totals)
        return amounts, np.bincount(target[target >= 0], minlength=len(rule.parts)) == 0

    def _in_own_unit(self, amounts: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """For a rule whose pseudocount is fixed. Counts lose nothing by becoming its proportions."""
        if (whole := WHOLE.get(self.rule.unit)) is not None:
            return amounts * np.where(totals > 1.05 * whole, whole / np.maximum(totals, 1e-300), 1.0)[:, None]
        if self.rule.unit == "counts":
            self.rule._check_unit(np.c_[np.nan_to_num(amounts), totals - np.nansum(amounts, 1)])
        return amounts

    def _fill_gaps(self, amounts: np.ndarray, reasons: list[list[str]]) -> np.ndarray:
        """A part outside the signature gets its usual level. Returns the samples that cannot be predicted."""
        is_void = np.zeros(len(amounts), bool)
        parts = np.array(self.rule.parts, dtype=object)
        is_needed = np.isin(parts, self.selected)
        for row in np.flatnonzero(np.isnan(amounts).any(1)):
            is_gap = np.isnan(amounts[row])
            is_seen = amounts[row] > 0
            names = listing(short_names(list(parts[is_gap])))
            if self.training is None or (is_gap & is_needed).any() or is_gap.sum() > is_seen.sum():
                is_void[row] = True
                amounts[row] = 1.0
                reasons[row].append(f"it has no value of {names}, which the model needs")
                continue
            typical = np.array(self.training.typical)
            size = np.median(np.log(amounts[row, is_seen]) - typical[is_seen])
            amounts[row, is_gap] = np.exp(typical[is_gap] + size)
            reasons[row].append(f"it has no value of {names}, which is taken at its usual level")
        return is_void

    def _warn(self, ids: Any, reasons: list[list[str]]) -> None:
        if not self.has_signal:
            warn("The analysis found no signal, so its predictions ignore the table's parts.", DataWarning)
        if self.training is None:
            warn(
                "This model was saved without a record of its training samples, so a new sample at another "
                "depth or in another unit is not noticed. Run the analysis again to get one.",
                DataWarning,
            )
        flagged = [
            f"{str(sample)!r}: {'; '.join(own)}" for sample, own in zip(ids, reasons, strict=True) if own
        ]
        if flagged:
            shown = ". ".join(flagged[:_LISTED_SAMPLES]) + ". The others have a reason too" * (
                len(flagged) > _LISTED_SAMPLES
            )
            warn(
                f"{len(flagged)} of {len(ids)} predictions cannot be trusted as they stand. {shown}.",
                DataWarning,
            )


def _clades(taxonomy: Any, rank: str | int, parts: list[str], known: list[str]) -> list[str]:
    """Each part's clade under the model's name for it. Where clades had one name, that has their ancestors
    too."""
    names = clades_at(taxonomy, rank, parts)
    is_known = set(known).__contains__
    for place, lineage in enumerate(lineages_of(taxonomy, parts)):
        prefix = "unclassified " * names[place].startswith("unclassified ")
        named = [item for item in lineage if item]
        own = names[place].removeprefix(prefix).split(";")[-1]
        path = named[: len(named) - named[::-1].index(own)] if own in named else []
        spellings = [prefix + ";".join(path[start:]) for start in range(len(path))]
        names[place] = next(filter(is_known, spellings), names[place])
    return names


def _check_lacking(lacking: list[str], count: int, may_fill: bool, is_sparse: bool, rank: Any) -> None:
    """`is_sparse` says that the table is a few samples whose reads are in parts that the model knows."""
    start = f"table lacks {len(lacking)} of the model's {count} parts: {listing(short_names(lacking))}."
    if 2 * len(lacking) > count and not is_sparse:
        clades = " If they have other ids, pass their lineages as taxonomy=." * (rank is not None)
        raise ValueError(f"{start} That is too many to be absent. Check that it names them alike.{clades}")
    if not may_fill:
        raise ValueError(
            f"{start} Check that it names them alike. If they are truly absent, pass fill_absent=True."
        )
