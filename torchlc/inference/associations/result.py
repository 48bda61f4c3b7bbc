"""The result of `associations`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ...data.taxonomy import short_names
from ...resampling.report import Report
from .visits import Visits

_COLUMNS = ("effect", "lower", "upper", "p_value", "q_value", "prevalence", "abundance")
HAZARDS = ("hazard_ratio", "hazard_lower", "hazard_upper")
_SHOWN = 20
DOUBT = (
    "The reference is in doubt: many of the common parts move one way against it. They may be the unchanged "
    "ones, and then the others have moved the other way. The table alone cannot tell. Name parts that are "
    "known not to change with reference=, or give each sample's measured total with totals=."
)


@dataclass(frozen=True)
class Tested:
    """What a plot needs to show the test itself.

    Attributes:
        values: For the leading parts, (n,) log-ratios without what the covariates and the subjects explain.
            They are NaN for the samples that a comparison left out.
        x: (n,), the codes of `labels`, or else numbers called `axis`.
    """

    values: dict[str, np.ndarray]
    is_present: dict[str, np.ndarray]
    x: np.ndarray
    labels: list[str] | None
    axis: str
    visits: Visits | None


@dataclass(frozen=True, repr=False, eq=False)
class Associations(Report):
    """How each part changes with y, against the parts that do not change.

    Attributes:
        effect: (p,), the natural log of the factor by which the part changes, as `effect_meaning` says;
            likewise its interval `lower` to `upper`, `p_value` and `q_value`. They are NaN for a part that
            is too rare to test, and for a known reference. For a part that one class lacks, the effect is the
            least that the data show, and the far end of its interval is infinite.
        prevalence: (p,), the share of the samples that have the part.
        abundance: (p,), its mean share of a sample.
        names: Those of the parts.
        directions: Each part's change in words.
        cautions: By name, for parts whose result rests on few reads, on few samples, or on the others'
            shares, and for those on which the cohorts disagree.
        is_within: Whether each subject was compared with itself alone. Where y also varies between the
            subjects, both comparisons are made, and `directions` says which is a part's clearer one.
        is_absolute: Whether a known reference or measured totals were given.
        is_reference_in_doubt: Whether parts are named while so many move together that they could be the
            unchanged ones.
        by_class: With a `control`, each other class's own result against it.
        by_cohort: With `cohorts`, the result within each one in which y varies.
        heterogeneity: (p,), with those: the p-value of Cochran's test that the cohorts have one effect.
        hazard_ratio: (p,), for a `Survival`: that of a doubling of the part against the reference, with its
            interval `hazard_lower` to `hazard_upper`.
    """

    effect: Tensor
    lower: Tensor
    upper: Tensor
    p_value: Tensor
    q_value: Tensor
    prevalence: Tensor
    abundance: Tensor
    names: list[str]
    directions: list[str]
    cautions: dict[str, str]
    effect_meaning: str
    is_within: bool
    level: float
    is_absolute: bool = False
    is_reference_in_doubt: bool = False
    by_class: dict[str, "Associations"] = field(default_factory=dict)
    by_cohort: dict[str, "Associations"] = field(default_factory=dict)
    heterogeneity: Tensor | None = None
    hazard_ratio: Tensor | None = None
    hazard_lower: Tensor | None = None
    hazard_upper: Tensor | None = None
    _in_classes: dict[str, Tensor] = field(default_factory=dict)
    _known: Sequence[str] = ()
    _least_kept: float = 1.0
    _has_reads: bool = True
    _total: str = ""
    _tested: Tested | None = None
    _is_within_and_across: bool = False
    _n_unshared: int = 0
    _skew: str = ""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.2 has none of these.
        vars(self).update({"by_class": {}, "by_cohort": {}, "_in_classes": {}} | state)

    @property
    def associated(self) -> list[str]:
        """The names of the parts with a q-value below ``1 - level``, the most significant first."""
        return [self.names[row] for row in self._ranking()[: int((self.q_value < 1 - self.level).sum())]]

    def _ranking(self) -> list[int]:
        return self.p_value.nan_to_num(2.0).argsort(stable=True).tolist()

    def _estimates(self) -> list[Tensor]:
        """What is shown first, with its interval."""
        return [getattr(self, key) for key in (_COLUMNS[:3] if self.hazard_ratio is None else HAZARDS)]

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        columns = {key: getattr(self, key) for key in (*_COLUMNS, *HAZARDS, "heterogeneity")}
        return "part", self.names, {key: column for key, column in columns.items() if column is not None}

    def to_frame(self, each_class: bool = False) -> Any:
        """A row for each part. `each_class` adds its prevalence and its abundance in each class of y."""
        more = {key: column.numpy() for key, column in self._in_classes.items() if each_class}
        return super().to_frame().assign(**more)

    def _shown_frame(self) -> Any:
        return self.to_frame().iloc[self._ranking()[: len(self.associated) + 3]]

    def _leading_lines(self, count: int) -> list[str]:
        rows = self._ranking()[: min(count, int(self.p_value.isfinite().sum()))]
        return self._lines(
            rows, *(_COLUMNS[:3] if self.hazard_ratio is None else HAZARDS), "q_value", "prevalence"
        )

    def _counts_by_class(self) -> str:
        return ", ".join(f"{len(own.associated)} in {name}" for name, own in self.by_class.items())

    def _comparison(self) -> str:
        """A sentence, where the design leaves open which samples were compared."""
        if self._is_within_and_across:
            return (
                "Each part was tested twice: within subjects, and across all subjects. Its direction names "
                "the clearer test, and its interval and q-value allow for that choice."
            )
        if self._n_unshared:
            return (
                "The arms were compared only at the times that both have, which leaves out "
                f"{self._n_unshared} of the samples."
            )
        return ""

    def summary(self) -> str:
        count = len(self.associated)
        tested = int(self.p_value.isfinite().sum())
        verb = "changes" if count < 2 else "change"
        head = f"{count or 'None'} of {tested} parts {verb} at a q-value below {1 - self.level:.2g}."
        meaning = f"An effect is {self.effect_meaning}"
        if self.hazard_ratio is not None:
            meaning = "A hazard ratio is for a doubling of the part"
        meaning += ", in absolute amount" * self.is_absolute + ", within subjects" * self.is_within
        lines = [f"{head} {meaning}.", *[DOUBT] * self.is_reference_in_doubt]
        lines += filter(None, [self._skew, self._total, self._comparison()])
        rows = self._ranking()[:_SHOWN]
        short = short_names(self.names)
        lines += self._leading_lines(min(count, _SHOWN) or 3)
        lines += [f"  and {count - _SHOWN} more; see to_frame()"] * (count > _SHOWN)
        for row in rows[:count]:
            if caution := self.cautions.get(self.names[row]):
                lines.append(f"{short[row]} {caution}.")
        if len(self.by_class) > 1:
            lines.append(f"Each class on its own against the control (by_class): {self._counts_by_class()}.")
        if untested := len(self.names) - tested - len(self._known):
            lines.append(f"Too rare to test: {untested} of the parts.")
        return "\n".join(lines)
