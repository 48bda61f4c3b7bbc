"""What `analyse` found, as numbers and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

from torch import Tensor

from .._support.frames import listing
from .._support.optional import require
from ..data.preparation import Preparation
from ..data.taxonomy import short_names
from ..fitting.fit import Fit
from ..inference.debiasing import Inference
from ..outcomes.scores import METRIC_NAMES
from ..refitting.refit import Refit
from ..selection.evaluation import Evaluation
from ..selection.stability import StabilitySelection
from .inputs import Inputs

LEVEL = 0.05
N_PERMUTATIONS = 999


def by_reason(dropped: dict[str, str]) -> dict[str, list[str]]:
    return {
        why: [name for name, own in dropped.items() if own == why] for why in dict.fromkeys(dropped.values())
    }


def left_out(dropped: dict[str, str]) -> list[str]:
    return [f"Left out for {why}: {listing(names)}" for why, names in by_reason(dropped).items()]


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """`Analysis` describes the fields."""

    selection: StabilitySelection
    refit: Refit
    fit: Fit
    evaluation: Evaluation
    selected_alone: float
    baseline: float
    p_value: float
    has_signal: bool
    members: dict[str, list[str]]
    inference: Inference | None
    why_no_intervals: str
    preparation: Preparation
    warnings: list[str]
    _inputs: Inputs
    _min_prevalence: float
    _seed: int
    _has_clades: bool

    @property
    def selected(self) -> list[str]:
        """The names, the most stable first."""
        frequency = dict(zip(self.selection._study.labels, self.selection.frequency.tolist(), strict=True))
        return sorted(self.members, key=lambda name: -frequency[name])

    @property
    def held_out(self) -> dict[str, float]:
        return {self.evaluation.metric: self.evaluation.score}

    @property
    def uses_all_parts(self) -> bool:
        return self.fit is not self.refit.fit

    @property
    def dropped_samples(self) -> dict[str, str]:
        return self._inputs.dropped_samples

    @property
    def dropped_parts(self) -> dict[str, str]:
        rule, why = self.preparation, f"presence in under {100 * self._min_prevalence:g}% of the samples"
        rare = (name for name, target in zip(rule.source_parts, rule.target, strict=True) if target < 0)
        return self._inputs.dropped_parts | dict.fromkeys(
            rare, why if self._min_prevalence else "no amount in any sample"
        )

    def predict(self, table: Any, covariates: Any = None) -> Tensor:
        """`Fit.predict` for a raw table. Covariates have the columns that `analyse` was given."""
        return self.fit.predict_counts(*self._inputs.as_trained(table, covariates))

    @cached_property
    def _slopes(self) -> Tensor:
        """(k,) or (K, k), for `selected`."""
        source = self.selection.refit(rest=False) if self._has_clades else self.refit
        labels = self.selection._study.labels
        return source.coef[..., [labels.index(name) for name in self.selected]]

    def to_frame(self) -> Any:
        """A row for each of `selected`: its direction, stability, coefficient and any interval."""
        frame = require("pandas", "to_frame").DataFrame(index=self.selected).rename_axis("part")
        frame["direction"] = [
            self.fit.outcome.direction(slope, self._inputs.target, self._inputs.classes)
            for slope in self._slopes.movedim(-1, 0)
        ]
        frame["stability"] = self.selection.to_frame()["frequency"].reindex(frame.index)
        if self._slopes.ndim == 1:
            frame["coefficient"] = self._slopes.tolist()
        if self._has_clades:
            frame["parts"] = [len(self.members[name]) for name in self.selected]
        if self.inference is not None:
            frame = frame.join(self.inference.to_frame()[["estimate", "lower", "upper", "q_value"]])
        return frame

    def finding(self, names: Sequence[str] | None = None) -> str:
        """In one sentence. `names` replaces those of `selected`."""
        target, names = self._inputs.target, short_names(self.selected) if names is None else names
        beyond = " beyond the covariates" * ("covariates" in self._inputs.by_sample)
        figures = f"held-out {METRIC_NAMES[self.evaluation.metric]} {self.evaluation.score:.2f}"
        if self.uses_all_parts:
            figures += " with all parts" + f", {self.selected_alone:.2f} with these alone" * bool(names)
        figures = f"({figures}, {self.baseline:.2f} with none; p = {self.p_value:.2g})"
        if not self.has_signal:
            return f"No signal: the parts do not predict {target}{beyond} {figures}."
        if not names:
            return (
                f"The composition is related to {target}{beyond} {figures}, "
                "but no part is stable enough to name."
            )
        shown = ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
        count = (
            f"{len(names)} {'clades or parts' if self._has_clades else 'parts'} go with"
            if len(names) > 1
            else "One part goes with"
        )
        return f"{count} {target}{beyond}: {shown} {figures}."

    def summary(self) -> str:
        lines, frame = [self.finding()], self.to_frame()
        rows = zip(frame["stability"], short_names(self.selected), frame["direction"], strict=True)
        lines += [f"  {stability:4.0%}  {name}: {direction}" for stability, name, direction in rows]
        kept, total = len(self.preparation.parts), len(self.preparation.source_parts)
        lines.append(
            f"{len(self._inputs.table)} samples; {kept} parts of {total} columns, "
            f"each in at least {100 * self._min_prevalence:g}% of them."
        )
        return "\n".join([*lines, *left_out(self.dropped_samples)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(float_format="{:.3g}".format, border=0) if self.selected else ""
        return f"<p><b>{escape(self.finding())}</b></p>{table}"
