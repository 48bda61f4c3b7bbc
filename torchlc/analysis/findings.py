"""What `analyse` found, as numbers and in words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

from torch import Tensor

from .._support.frames import listing
from .._support.optional import require
from ..data.preparation import Preparation
from ..data.taxonomy import SEQUENCE, short_names
from ..fitting.fit import Fit
from ..inference.associations import Associations
from ..inference.debiasing import Inference
from ..inference.separation import Separation
from ..outcomes.scores import METRIC_NAMES
from ..refitting.refit import Refit
from ..selection.evaluation import Evaluation
from ..selection.stability import StabilitySelection
from .inputs import Inputs
from .prediction import reach_of
from .training import Training

LEVEL = 0.05
REFERENCE = "a reference, with no change of its own shown"
# Another seed, or a few more samples, could take a p-value in this range across the level.
_BORDERLINE = (0.02, 0.1)
_NAMED = 4
_LISTED = 10
_LARGE_LOSS = 0.1
_BY_SUBSET = ["effect", "lower", "upper", "q_value"]
_CHANCE = {"auc": 0.5, "c-index": 0.5, "r2": 0.0}


def by_reason(dropped: dict[str, str]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, why in dropped.items():
        names.setdefault(why, []).append(name)
    return names


def left_out(dropped: dict[str, str]) -> list[str]:
    return [f"Left out for {why}: {listing(names)}" for why, names in by_reason(dropped).items()]


def dropped_parts(inputs: Inputs, rule: Preparation, min_prevalence: float) -> dict[str, str]:
    why = f"presence in under {100 * min_prevalence:g}% of the samples"
    rare = (name for name, target in zip(rule.source_parts, rule.target, strict=True) if target < 0)
    return inputs.dropped_parts | dict.fromkeys(rare, why if min_prevalence else "no amount in any sample")


def large_loss(dropped: dict[str, str], n_kept: int) -> str:
    """A sentence if many samples had to be left out, and else nothing."""
    if len(dropped) < _LARGE_LOSS * (len(dropped) + n_kept):
        return ""
    reasons = "; ".join(f"{len(names):,} for {why}" for why, names in by_reason(dropped).items())
    return f"{len(dropped):,} of {len(dropped) + n_kept:,} samples were left out: {reasons}."


def rounded(value: float) -> str:
    """Two decimals, and no sign on a zero."""
    return f"{round(value, 2) + 0.0:.2f}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _counted(found: Associations, how: str, named: Callable[[list[str]], str]) -> str:
    count = len(found.associated)
    if not count:
        return f"No single part is shown to change {how}."
    verb = "changes" if count == 1 else "change"
    return f"{count} of {int(found.p_value.isfinite().sum())} parts {verb} {how}: {named(found.associated)}."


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
    # An analysis of version 0.1 has none of these.
    associations: Associations | None = None
    held_out_by_cohort: dict[str, float] | None = None
    _why_untested: str = "This analysis was made before single parts were tested."
    _model_name: str = "penalised"
    _rank: str | int | None = None
    _training: Training | None = None
    # Nor has one of version 0.2.
    why_no_model: str = ""
    rests_on: dict[str, list[str] | None] | None = None
    _most_dropped: int = 0
    _rare_clades: list[str] | None = None
    _flips_signs: bool = False
    # Nor has one of version 0.3.
    _skew: str = ""
    _separation: Separation | None = None
    _distinct_classes: dict[str, float] | None = None
    _control: str | None = None

    @property
    def associated(self) -> list[str]:
        """The names of the parts that change with y, the most significant first."""
        return [] if self.associations is None else self.associations.associated

    @property
    def selected(self) -> list[str]:
        """The names of the signature, the most stable first."""
        if not self.members:
            return []
        frequency = dict(zip(self.selection._study.labels, self.selection.frequency.tolist(), strict=True))
        return sorted(self.members, key=lambda name: -frequency[name])

    @property
    def reference(self) -> list[str]:
        """Those of `selected` that show no change of their own. They serve as the ratios' denominators."""
        if self.associations is None:
            return []
        changing = set(self.associated)
        return [name for name in self.selected if changing.isdisjoint(self.members[name])]

    @property
    def held_out(self) -> dict[str, float]:
        return {} if self.why_no_model else {self.evaluation.metric: self.evaluation.score}

    @property
    def is_borderline(self) -> bool:
        """Whether another seed, or a few more samples, could change `has_signal`."""
        return self.p_value <= _BORDERLINE[1] and (self.p_value >= _BORDERLINE[0] or not self.has_signal)

    @property
    def uses_all_parts(self) -> bool:
        """Whether `fit` chose among all parts, and is not the signature's."""
        return not self.why_no_model and self.fit is not self.refit.fit

    @property
    def _predicts(self) -> bool:
        """Whether the held-out score is better than chance, and than the score without any part."""
        if (chance := _CHANCE.get(self.evaluation.metric)) is None:
            return self.evaluation.score < self.baseline
        return self.evaluation.score > max(chance, self.baseline)

    @property
    def _reach(self) -> float | None:
        """Half the width of a prediction's interval, where the outcome is a number."""
        if self.why_no_model or not self.fit.outcome.has_residuals:
            return None
        errors = (self.evaluation.observed - self.evaluation.out_of_fold).numpy()
        subjects = self._inputs.by_sample.get("groups", self._inputs.table.index)
        return reach_of(errors, subjects.to_numpy(str))

    @property
    def dropped_samples(self) -> dict[str, str]:
        return self._inputs.dropped_samples

    @property
    def dropped_parts(self) -> dict[str, str]:
        return dropped_parts(self._inputs, self.preparation, self._min_prevalence)

    @cached_property
    def _slopes(self) -> Tensor:
        """(k,) or (K, k), for `selected`."""
        source = self.selection.refit(rest=False) if self._has_clades else self.refit
        labels = self.selection._study.labels
        return source.coef[..., [labels.index(name) for name in self.selected]]

    def _signature_frame(self) -> Any:
        frame = require("pandas", "to_frame").DataFrame(index=self.selected).rename_axis("part")
        if self.why_no_model:
            return frame.assign(direction=[], stability=[])
        inputs = self._inputs
        slopes = self._slopes.movedim(-1, 0)
        directions = {
            name: self.fit.outcome.direction(slope, inputs.target, inputs.classes)
            for name, slope in zip(self.selected, slopes, strict=True)
        }
        if self.associations is not None:
            directions |= dict(zip(self.associations.names, self.associations.directions, strict=True))
        directions |= dict.fromkeys(self.reference, REFERENCE)
        frame["direction"] = [directions[name] for name in self.selected]
        frame["stability"] = self.selection.to_frame()["frequency"].reindex(frame.index)
        if self._slopes.ndim == 1:
            frame["coefficient"] = self._slopes.tolist()
        if self._has_clades:
            frame["parts"] = [len(self.members[name]) for name in self.selected]
        return frame

    def _associations_frame(self) -> Any:
        assert self.associations is not None
        found = self.associations
        changing = set(self.associated)
        whole = found.to_frame(each_class=True)
        # The columns of version 0.2 keep their places.
        frame = whole.loc[:, :"abundance"].assign(direction=found.directions)
        frame["direction"] = frame["direction"].where(frame.index.isin(changing), "no change is shown")
        frame["caution"] = [
            found.cautions.get(name, "none") if name in changing else "none" for name in frame.index
        ]
        frame.loc[list(found._known), "direction"] = "given as the reference"
        subsets = [*(found.by_class.items() if len(found.by_class) > 1 else ())]
        subsets += [(f"cohort {name}", own) for name, own in found.by_cohort.items()]
        more = [own.to_frame()[_BY_SUBSET].add_suffix(f" in {name}") for name, own in subsets]
        frame = frame.join([whole.drop(columns=frame.columns, errors="ignore"), *more])
        if any(map(SEQUENCE.fullmatch, found.names)):
            frame["shown as"] = short_names(found.names)
        return frame.sort_values("p_value", kind="stable")

    def to_frame(self) -> Any:
        """A row for each of `selected`: its direction, its stability, and its coefficient in the signature.

        With `inference`, the columns `estimate` to `q_value` follow. They are about a model of all parts, so
        the interval is that of `estimate`, and not of `coefficient`.
        """
        frame = self._signature_frame()
        if self.inference is None:
            return frame
        return frame.join(self.inference.to_frame()[["estimate", "lower", "upper", "q_value"]])

    def finding(self, names: Sequence[str] | None = None) -> str:
        """In a few sentences. `names` replaces those of `selected`."""
        return self._finding({} if names is None else dict(zip(self.selected, names, strict=True)))

    def _finding(self, shown: Mapping[str, str]) -> str:
        def named(names: list[str]) -> str:
            return _some(
                [shown.get(name, short) for name, short in zip(names, short_names(names), strict=True)]
            )

        found = self.associations
        adjusted = [word for word in ("covariates", "cohorts") if word in self._inputs.by_sample]
        beyond = f", beyond the {' and '.join(adjusted)}" if adjusted else ""
        amount = "in absolute amount " if found is not None and found.is_absolute else ""
        how = f"{amount}{self._comparison}{beyond}"
        doubts = (
            " That verdict is borderline: a few more samples could change it." if self.is_borderline else ""
        )
        if self._skew and not self.associated:
            doubts += f" But {self._inputs.target} {self._skew}: see the warning."
        if self._is_empty and not self.why_no_model:
            predict = "add nothing to predicting it" if "covariates" in adjusted else "do not predict it"
            verdict = f"No signal: no part is shown to change {how}, and the parts {predict}"
            return f"{verdict} {self._figures()}.{doubts}"

        if found is None:
            changes = f"The composition is related to {self._inputs.target}{beyond}."
        elif len(found.by_class) > 1 and self._has_changes:
            # A count for all classes together has a stricter test, and would seem to contradict these.
            by_class = {name: own for name, own in found.by_class.items() if own.associated}
            if unchanged := [name for name in found.by_class if name not in by_class]:
                # They share one sentence, after the findings.
                by_class[" or ".join(unchanged)] = found.by_class[unchanged[0]]
            changes = " ".join(
                _counted(own, f"{amount}{self._of_class(name)}{beyond}", named)
                for name, own in by_class.items()
            )
        else:
            changes = _counted(found, how, named)
        changes = " ".join([changes, *self._further_changes()])
        if found is not None and any(own.is_reference_in_doubt for own in (found, *found.by_class.values())):
            changes += " But the reference is in doubt: it could be the other parts that changed."
        return f"{changes} {self._prediction(named(self.selected))}{doubts}"

    @property
    def _comparison(self) -> str:
        """The words that follow "the parts change"."""
        inputs = self._inputs
        if "time" not in inputs.by_sample:
            return f"with {inputs.target}"
        if inputs.classes and len(inputs.classes) == 2:
            return f"differently in {inputs.classes[1]} than in {inputs.classes[0]}"
        return f"over time in a way that depends on {inputs.target}"

    def _of_class(self, name: str) -> str:
        """Those for one class against the control."""
        control = self._control or "the control"
        if "time" in self._inputs.by_sample:
            return f"differently in {name} than in {control}"
        return f"in {name}, against {control}"

    @property
    def _question(self) -> str:
        """The report's headline."""
        inputs = self._inputs
        if "time" in inputs.by_sample:
            is_pair = len(inputs.classes or ()) == 2
            return f"Which parts change {self._comparison}{' as time passes' if is_pair else ''}?"
        if inputs.loss._outcome.has_times:
            return "Which parts go with a higher or a lower risk?"
        if inputs.classes and len(inputs.classes) > 2 and self._control:
            return f"Which parts differ from {self._control}, in each class of {inputs.target}?"
        return f"Which parts change with {inputs.target}?"

    def _further_changes(self) -> list[str]:
        """Sentences on what the list of all parts that change does not show."""
        sentences = [self.associations._total] if self.associations and self.associations._total else []
        for name, p_value in (self._distinct_classes or {}).items():
            others = self._control or "the other classes"
            sentences.append(
                f"Taken on its own, {name} differs from {others} in its composition (p = {p_value:.2g})."
            )
        return sentences

    @property
    def _has_changes(self) -> bool:
        """Whether any part is named, among all classes or in one."""
        found = self.associations
        return found is not None and any(own.associated for own in (found, *found.by_class.values()))

    @property
    def _is_empty(self) -> bool:
        return not (self.has_signal or self._has_changes or self._further_changes())

    def _figures(self) -> str:
        evaluation = self.evaluation
        metric = METRIC_NAMES.get(evaluation.metric, evaluation.metric)
        if evaluation.metric in _CHANCE and rounded(self.baseline) == "1.00":
            return f"(the covariates alone tell it, with a held-out {metric} of 1.00)"
        place = f"{metric} in a new cohort" if self.held_out_by_cohort else f"held-out {metric}"
        score = f"{rounded(evaluation.score)} ± {max(evaluation.standard_error, 0.005):.2f}"
        return f"({place} {score}, against {rounded(self.baseline)} without any part; p = {self.p_value:.2g})"

    def _prediction(self, signature: str) -> str:
        """The sentence about the model."""
        if self.why_no_model:
            return f"No model was fitted, because {self.why_no_model}."
        figures = self._figures()
        size = len(self.selected)
        if not self.has_signal:
            return f"Together, the parts are not shown to predict it {figures}."
        if not (size or self.uses_all_parts):
            return (
                f"The composition is related to it, but no part is stable enough for a signature {figures}."
            )
        if not self._predicts:
            return f"The composition is related to it, but the model fails on new samples {figures}."
        if self.uses_all_parts:
            used = int(self.fit._sizes.count_nonzero())
            n_parts = len(self.preparation.parts)
            return f"A model with {used} of the {n_parts} parts predicts it {figures}."
        what = ("clade or part", "clades or parts") if self._has_clades else ("part", "parts")
        listed = f" ({signature})" * (not self.associated or self._has_clades)
        return f"A signature of {size} {what[size > 1]}{listed} predicts it {figures}."

    def summary(self) -> str:
        """The finding, the leading parts, the signature, and what was used."""
        lines = [self.finding()]
        if self.associated:
            has_classes = self.associations is not None and len(self.associations.by_class) > 1
            which = "clearest changes among all classes" if has_classes else "parts that change"
            lines.append(f"The {which}, with their q-values:")
            frame = self._associations_frame().head(min(_LISTED, len(self.associated)))
            for name, row in zip(short_names(list(frame.index)), frame.itertuples(), strict=True):
                caution = f" ({row.caution})" * (row.caution != "none")
                lines.append(f"  {row.q_value:8.2g}  {name}: {row.direction}{caution}")
            if len(self.associated) > _LISTED:
                lines.append("  and more" if has_classes else f"  and {len(self.associated) - _LISTED} more")
        elif (found := self.associations) is not None and not self._has_changes:
            lines += ["The leading parts, of which none is shown to change:", *found._leading_lines(3)]
        if self.associations is not None and (comparison := self.associations._comparison()):
            lines.append(comparison)
        if self.selected:
            frame = self._signature_frame()
            rows = zip(frame["stability"], short_names(self.selected), frame["direction"], strict=True)
            lines.append("The signature, with each part's stability:")
            lines += [f"  {stability:4.0%}  {name}: {direction}" for stability, name, direction in rows]
        if self.held_out_by_cohort:
            scores = "; ".join(f"{name}: {rounded(score)}" for name, score in self.held_out_by_cohort.items())
            lines.append(f"The cohorts that can be scored, each by a model that never saw it. {scores}")
        kept = len(self.preparation.parts)
        total = len(self.preparation.source_parts)
        lines.append(
            f"{len(self._inputs.table)} samples; {kept} parts {'summed from' if self._rank else 'of'} "
            f"{total} columns, "
            f"each in at least {100 * self._min_prevalence:g}% of them."
        )
        lines += [f"{name} is taken as {how}." for name, how in self._inputs.taken.items()]
        return "\n".join([*lines, *left_out(self.dropped_samples)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        frames = (
            [self._associations_frame().head(min(_LISTED, len(self.associated)))] if self.associated else []
        )
        frames += [self._signature_frame()] if self.selected else []
        tables = "".join(frame.to_html(float_format="{:.3g}".format, border=0) for frame in frames)
        return f"<p><b>{escape(self.finding())}</b></p>{tables}"
