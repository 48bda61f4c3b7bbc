"""The result of `analyse_many`."""

import os
from collections import Counter
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from torch import Tensor

from ..._support.host import on_the_host
from ..._support.optional import require
from ...data.preparation import Preparation
from ...fitting.fit import Fit
from ..findings import LEVEL, dropped_parts, left_out, rounded
from ..inputs import Inputs
from ..prediction import Predictor
from ..training import Training
from .outcomes import Scale
from .output import write_output

_LISTED = 10


@dataclass(frozen=True, repr=False, eq=False)
class ManyAnalysis:
    """What `analyse_many` found. Print it, read `to_frame`, or `save` its report.

    Attributes:
        pairs: A DataFrame of the parts and outcomes that go together, at a q-value below 0.05 among all
            pairs. An `effect` is the natural log of the part's fold change for one standard deviation more of
            the outcome, after its ranks were made normal.
        signatures: For each of `predictable`, up to five parts and their coefficients, which sum to 0. They
            are in standard deviations of the outcome, as it was taken, for each unit of a part's natural log.
        hyperparameters: The six that were learned.
        held_out: A DataFrame of each sample's predictions by models that never saw its subject, in those
            standard deviations.
        fit: The batch of the outcomes that could be used, on that scale too. `predict_frame` undoes it.
        warnings: The text of those that were given.
    """

    pairs: Any
    signatures: dict[str, dict[str, float]]
    hyperparameters: dict[str, float]
    held_out: Any
    fit: Fit
    preparation: Preparation
    warnings: list[str]
    _scores: Any
    _scales: dict[str, Scale]
    _effects: np.ndarray
    _training: Training
    _inputs: Inputs
    _min_prevalence: float
    _seed: int
    _rank: str | int | None
    _rare_clades: list[str] | None
    _by_cohorts: bool

    def to_frame(self) -> Any:
        """A row for each outcome, in the order of Y.

        `score` is Spearman's correlation with its held-out predictions, beyond the covariates, and `error`
        the standard error of that. `p_value` and `q_value` are for "the table does not predict it". They are
        NaN for an outcome that could not be used. `pairs` counts its parts in `pairs`.
        """
        frame = self._scores.reindex(list(self._scales))
        counts = Counter(self.pairs["outcome"])
        frame["pairs"] = [counts[name] for name in frame.index]
        frame["taken_as"] = [scale.how for scale in self._scales.values()]
        return frame.rename_axis("outcome")

    @property
    def predictable(self) -> list[str]:
        """The outcomes with a q-value below 0.05 and a score above 0, the best score first."""
        frame = self._ranked()
        return list(frame.index[(frame["q_value"] < LEVEL) & (frame["score"] > 0)])

    def _ranked(self) -> Any:
        return self.to_frame().sort_values("score", ascending=False, kind="stable")

    @property
    def dropped_samples(self) -> dict[str, str]:
        return self._inputs.dropped_samples

    @property
    def dropped_parts(self) -> dict[str, str]:
        return dropped_parts(self._inputs, self.preparation, self._min_prevalence)

    @on_the_host
    def predict_frame(
        self, table: Any, covariates: Any = None, *, taxonomy: Any = None, fill_absent: bool = False
    ) -> Any:
        """A column for each outcome, in Y's own units, for a raw table (m, p). The arguments and the warnings
        are those of `Analysis.predict`. An outcome that was taken in logs gets a typical value, and no
        mean."""
        model = Predictor(self.fit, None, [], True, self._rank, self._training)
        table, covariates = model.as_trained(self._inputs, table, covariates)
        values, _ = model.predict(table, covariates, taxonomy, fill_absent)
        return in_own_units(model, self._scales, table.index, values)

    def finding(self) -> str:
        """In a few sentences."""
        named = self.predictable
        frame = self._scores
        adjusted = [word for word in ("covariates", "cohorts") if word in self._inputs.by_sample]
        beyond = f", beyond the {' and '.join(adjusted)}" * bool(adjusted)
        where = (
            "cohorts" if self._by_cohorts else "subjects" if "groups" in self._inputs.by_sample else "samples"
        )
        predicts = (
            f"The table is not shown to predict any of the {len(frame)} outcomes in new {where}{beyond}."
        )
        if named:
            predicts = (
                f"The table predicts {len(named)} of {len(frame)} outcomes in new {where}{beyond}. The best "
                f"is {named[0]}, with a correlation of {rounded(frame['score'][named[0]])}; the mean of all "
                f"is {rounded(frame['score'].mean())}."
            )
        count = len(self.pairs)
        tested = int(np.isfinite(self._effects).sum())
        verb = "go" if count > 1 else "goes" if count else "is shown to go"
        number = f"{count:,}" if count else "none"
        return f"{predicts} Of {tested:,} pairs of a part and an outcome, {number} {verb} together."

    def summary(self) -> str:
        """The finding, the leading outcomes, and what was used."""
        frame = self.to_frame()
        named = self.predictable
        lines = [
            self.finding(),
            *["The outcomes that it predicts, with their scores and q-values:"] * bool(named),
        ]
        for name, row in frame.loc[named[:_LISTED]].iterrows():
            lines.append(f"  {row.score:.2f} ± {row.error:.2f}  {row.q_value:8.2g}  {name}")
        lines += [f"  and {len(named) - _LISTED} more; see to_frame()"] * (len(named) > _LISTED)
        lines.append(
            f"{len(self._inputs.table)} samples and {len(self.preparation.parts)} parts. {self._how_taken()}"
        )
        lines += [f"{name} is taken as {how}." for name, how in self._inputs.taken.items()]
        return "\n".join([*lines, *left_out(self.dropped_samples)])

    def _how_taken(self) -> str:
        scales = self._scales.values()
        counts = {
            "taken in logs": sum(scale.shift is not None for scale in scales),
            "taken as they are": sum(scale.shift is None and scale.spread > 0 for scale in scales),
            "left out": sum(not scale.spread for scale in scales),
        }
        return "Outcomes " + "; ".join(f"{how}: {count}" for how, count in counts.items() if count) + "."

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        table = self._ranked().head(_LISTED).to_html(float_format="{:.3g}".format, border=0)
        return f"<p><b>{escape(self.finding())}</b></p>{table}"

    @on_the_host
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, result.json, model.pt, outcomes.csv and pairs.csv, as `Analysis.save` does."""
        write_output(self, folder)


def in_own_units(model: Predictor, scales: dict[str, Scale], ids: Any, predicted: Tensor) -> Any:
    """What `Predictor.predict` gave, as a DataFrame with a column for each outcome."""
    values = predicted.numpy()
    fitted = dict(zip(model.fit.outcome_names or (), values.T, strict=True))
    # A sample that cannot be predicted has NaN for every outcome.
    columns = {name: scale.in_own_units(fitted.get(name, 0 * values[:, 0])) for name, scale in scales.items()}
    return require("pandas", "Predicting").DataFrame(columns, ids).rename_axis("sample")
