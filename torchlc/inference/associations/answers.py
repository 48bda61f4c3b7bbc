"""From the questions that were asked of each part to its effect, interval and q-value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...exceptions import UntestableError
from ..contrasts import Contrast
from ..tails import adjusted, quantile, student_tail
from . import cautions
from .hazards import hazard_ratios
from .questions import Design, Question
from .reference import Changes, Measured, changes
from .result import HAZARDS, Associations, Tested

# The values that were tested are kept for so many parts, for plots.
_DRAWN = 50


@dataclass(frozen=True)
class Answer:
    question: Question
    contrast: Contrast
    changes: Changes


@dataclass(frozen=True)
class Inquiry:
    """`values` (n, p) is the whole table, and `measured` holds its columns `candidates`.

    `totals` (n,) are the samples' absolute amounts, where those are known.
    """

    values: np.ndarray
    names: list[str]
    candidates: np.ndarray
    measured: Measured
    design: Design
    level: float
    totals: np.ndarray | None

    def answer(self, question: Question) -> Answer:
        rows = question.rows
        if not rows.any():
            raise UntestableError(
                "y's arms have under two times in common, so their change over time cannot be compared. "
                "Check the times, or leave time out."
            )
        if rows.sum() < 3 or not (contrast := self.design.contrast(question)).is_testable:
            if (count := len(np.unique(self.design.units[rows]))) < min(3, rows.sum()):
                raise UntestableError(
                    f"groups has {count} labels among the samples that are compared, and a test needs 3 or "
                    f"more. If they are sites or batches, pass them as cohorts."
                )
            cause = "y does not vary" if self.design.visits is None else "y and time do not vary together"
            raise UntestableError(
                f"{cause} beyond the covariates, or only in one or two samples or groups, so no part can be "
                "tested. Leave out a covariate that determines y."
            )
        is_higher = None if question.arms is None else list(question.arms.values())[-1][rows]
        emphasis = None if question.departure is None else contrast.emphasis(question.departure[rows])
        found = changes(self.measured.of(rows), question.x[rows], contrast, is_higher, emphasis)
        return Answer(question, contrast, found)

    def answers(self, questions: list[Question]) -> list[Answer | None]:
        """With None for a question that these samples cannot answer."""
        found: list[Answer | None] = []
        for question in questions:
            try:
                found.append(self.answer(question))
            except UntestableError:
                found.append(None)
        return found

    def result(self, answers: list[Answer], case: str | None = None) -> Associations:
        """Each part's clearest answer, with Bonferroni's correction for that choice."""
        total = sum(answer.question.weight for answer in answers)
        tests = torch.stack([self._tests(answer, answer.question.weight / total) for answer in answers])
        clearest = tests[:, 3].nan_to_num(torch.inf).argmin(0).numpy()
        found = self._chosen(answers, tests, clearest, case)
        found = replace(found, _tested=self._tested(found, answers, clearest), _total=self._total(answers))
        return found if self.design.cohorts is None else self._with_cohorts(found, answers, clearest)

    def _tests(self, answer: Answer | None, share: float = 1.0) -> Tensor:
        """(6, p), with `share` of the level: the effect as it is shown, its interval and the p-value; and
        then the effect as it was tested, and its standard error."""
        tests = torch.full((6, len(self.names)), torch.nan, dtype=torch.float64)
        if answer is None:
            return tests
        effect = torch.from_numpy(answer.changes.effect)
        error = torch.from_numpy(answer.changes.error)
        tail = student_tail(effect.new_tensor([answer.contrast.df]))
        reach = quantile(tail, (1 - self.level) * share, effect[:1]) * error
        shown = torch.stack([effect, effect - reach, effect + reach])
        shown *= torch.from_numpy(answer.changes.shown_share)
        is_bound = torch.from_numpy(answer.changes.lacking != 0)
        shown[1, is_bound & (effect < 0)] = -torch.inf
        shown[2, is_bound & (effect > 0)] = torch.inf
        p_value = tail((effect / error).abs()) / share
        tests[:, self._positions(answer)] = torch.stack([*shown, p_value, effect, error])
        return tests

    def _total(self, answers: list[Answer]) -> str:
        """A sentence if the absolute total changes. A small study can show that, and yet no single part."""
        if self.totals is None:
            return ""
        tests = []
        weight = sum(answer.question.weight for answer in answers)
        for answer in answers:
            (effect,), (error,) = answer.contrast.slopes(np.log(self.totals[answer.question.rows, None]))
            tail = student_tail(torch.tensor([answer.contrast.df], dtype=torch.float64))
            p_value = float(tail(torch.tensor([abs(effect) / error]))) * weight / answer.question.weight
            tests.append((p_value, answer.question.words[int(effect > 0)]))
        p_value, words = min(tests)
        return f"All parts together: {words} (p = {p_value:.1g})." if p_value < 1 - self.level else ""

    def _positions(self, answer: Answer) -> np.ndarray:
        return self.candidates[answer.changes.parts]

    def _chosen(
        self, answers: list[Any], tests: Tensor, clearest: np.ndarray, case: str | None = None
    ) -> Associations:
        """The result of answer ``clearest[j]`` for each part j. An answer may be None."""
        effect, lower, upper, p_value = tests.gather(0, torch.from_numpy(clearest).expand(1, 4, -1))[0]
        q_value = adjusted(p_value.clamp_(max=1))
        given = [answer for answer in answers if answer]
        rows = np.any([answer.question.rows for answer in given], 0)
        directions = [""] * len(self.names)
        doubts: dict[str, str] = {}
        for code, answer in enumerate(answers):
            if answer is None:
                continue
            own = answer.changes
            asked = answer.question.rows
            of_parts = cautions.of_parts(self.measured.of(asked), self.design.units_of(asked))
            for column, part in enumerate(self._positions(answer)):
                if clearest[part] == code:
                    directions[part] = answer.question.words[int(own.effect[column] > 0)]
                    said = [cautions.RELATIVE] if own.is_relative[column] else []
                    said += of_parts[own.parts[column]]
                    if own.lacking[column]:
                        said.append(self._lacking(answer.question, part, own.lacking[column]))
                    if said:
                        doubts[self.names[part]] = ", and ".join(said)
        named = set(clearest[(q_value < 1 - self.level).numpy()])
        return Associations(
            effect,
            lower,
            upper,
            p_value,
            q_value,
            *self._occurrence(rows),
            self.names,
            directions,
            doubts,
            self.design.meaning(rows, case),
            all(answer.contrast.is_within for answer in given),
            self.level,
            is_absolute=self.measured.unit is not None,
            is_reference_in_doubt=any(answers[code].changes.is_in_doubt for code in named),
            _in_classes=self._in_classes(rows),
            _least_kept=min(float(answer.changes.least_kept) for answer in given),
            _has_reads=self.measured.are_counts,
            _is_within_and_across=any(answer.question.is_across for answer in given),
            _n_unshared=self._n_unshared(given),
            **self._hazards(given[0]),
        )

    def _lacking(self, question: Question, part: int, side: int) -> str:
        assert question.arms is not None
        name, is_own = list(question.arms.items())[int(side > 0)]
        return cautions.lacking(name, bool(self.values[is_own & question.rows, part].any()))

    def _n_unshared(self, answers: list[Answer]) -> int:
        """The samples of a trial that some comparison left out, since the other arm has none at their
        time."""
        if self.design.visits is None:
            return 0
        is_left_out = np.zeros(len(self.values), bool)
        for answer in answers:
            arms = answer.question.arms
            is_asked = True if arms is None else np.any(list(arms.values()), 0)
            is_left_out |= is_asked & ~answer.question.rows
        return int(is_left_out.sum())

    def _occurrence(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """The prevalence and the abundance."""
        values = self.values if rows.all() else self.values[rows]
        return torch.from_numpy((values > 0).mean(0)), torch.from_numpy(
            1 / values.sum(1) @ values / len(values)
        )

    def _in_classes(self, rows: np.ndarray) -> dict[str, Tensor]:
        found = {}
        for code, name in enumerate(self.design.classes or ()):
            if (own := rows & (self.design.codes == code)).any():
                found[f"prevalence in {name}"], found[f"abundance in {name}"] = self._occurrence(own)
        return found

    def _hazards(self, answer: Answer) -> dict[str, Any]:
        if not self.design.study.outcome.has_times:
            return {}
        logs = answer.changes.as_regressors()
        ratios = np.full((3, len(self.names)), np.nan)
        ratios[:, self._positions(answer)] = hazard_ratios(
            logs, self.design, answer.question.rows, self.level
        )
        return dict(zip(HAZARDS, torch.from_numpy(ratios), strict=True))

    def _tested(self, found: Associations, answers: list[Answer], clearest: np.ndarray) -> Tested:
        design = self.design
        values = {}
        is_present = {}
        leading = np.array(found._ranking()[: min(_DRAWN, int(found.p_value.isfinite().sum()))])
        for code in np.unique(clearest[leading]):
            answer = answers[code]
            parts = leading[clearest[leading] == code]
            columns = (self._positions(answer) == parts[:, None]).argmax(1)
            rows = answer.question.rows
            ratios = answer.changes.log_ratios(columns)
            shown = np.full((len(rows), len(parts)), np.nan)
            if design.visits is None:
                shown[rows] = answer.contrast.adjusted(ratios, answer.question.x[rows])
            else:
                shown[rows] = _since_first(ratios, design.units_of(rows), design.visits.values[rows])
            for part, column in zip(parts, shown.T, strict=True):
                values[self.names[part]] = column
                is_present[self.names[part]] = self.values[:, part] > 0
        x, labels, axis = design.study.outcome._axis(design.study.observed, design.target, design.classes)
        return Tested(values, is_present, x.numpy(), labels, axis, design.visits)

    def _with_cohorts(self, found: Associations, answers: list[Answer], clearest: np.ndarray) -> Associations:
        assert self.design.cohorts is not None
        # Any part that was tested in all samples is, if a cohort has a few that carry it.
        within = replace(self, measured=replace(self.measured, min_prevalence=0))
        by_cohort = {}
        estimates = []
        for name in sorted(set(self.design.cohorts), key=lambda name: (len(name) * name.isdigit(), name)):
            is_own = self.design.cohorts == name
            own = within.answers(
                [replace(each.question, rows=each.question.rows & is_own) for each in answers]
            )
            if not any(own):
                continue
            tests = torch.stack([self._tests(answer) for answer in own])
            tests[..., found.p_value.isnan()] = torch.nan
            by_cohort[str(name)] = replace(within._chosen(own, tests, clearest), _n_unshared=0)
            dfs = tests.new_tensor([answer.contrast.df if answer else 1.0 for answer in own])[clearest]
            estimates.append(torch.stack([*tests[clearest, 4:, np.arange(len(clearest))].T, dfs]))
        if len(by_cohort) < 2:
            return replace(found, by_cohort=by_cohort)
        heterogeneity = _cochran(*torch.stack(estimates, 1))
        doubts = dict(found.cautions)
        for part in (adjusted(heterogeneity) < 1 - self.level).nonzero()[:, 0].tolist():
            name = self.names[part]
            doubts[name] = ", and ".join(filter(None, (doubts.get(name), cautions.DISAGREEMENT)))
        return replace(found, by_cohort=by_cohort, heterogeneity=heterogeneity, cautions=doubts)


def _since_first(values: np.ndarray, units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Less each subject's value at its first visit. Without subjects that repeat, less the mean of all
    there."""
    if units.max() + 1 == len(units):
        return values - values[times == times.min()].mean(0)
    first = np.full(units.max() + 1, np.inf)
    np.minimum.at(first, units, times)
    is_first = times == first[units]
    start = np.zeros((len(first), values.shape[1]))
    np.add.at(start, units[is_first], values[is_first])
    return values - (start / np.bincount(units[is_first])[:, None])[units]


def _cochran(effect: Tensor, error: Tensor, df: Tensor) -> Tensor:
    """The p-values (p,) of one effect in all cohorts, from their own (cohorts, p), which may be NaN."""
    weight = error.pow(-2)
    deviation = ((effect - (weight * effect).nansum(0) / weight.nansum(0)) / error).abs()
    # A small cohort's error is itself uncertain, so its deviation becomes the normal one with the same tail.
    tails = torch.stack([student_tail(own)(size) for own, size in zip(df, deviation, strict=True)])
    statistic = torch.special.ndtri(tails.clamp_min(1e-300) / 2).square().nansum(0)
    count = effect.isfinite().sum(0)
    return torch.special.gammaincc((count - 1).double() / 2, statistic / 2).masked_fill(count < 2, torch.nan)
