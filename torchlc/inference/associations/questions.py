"""What is asked of each part: the regressors that y, a control and a time make."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..._support.checks import on_host
from ..._support.frames import align_rows, as_pandas, is_pandas, listing
from ..._support.optional import require
from ...data.preparation import as_table
from ...exceptions import quiet
from ...io.coding import as_name, class_codes, encode, levels_of
from ...io.meanings import warn_of_event_name
from ...losses import Multinomial, Survival, _as_loss
from ...resampling.study import Study
from ..contrasts import Contrast, varies_both_ways
from .visits import Visits

# Each covariate may change the whole course over time, as long as there are so many samples for a column.
_SAMPLES_FOR_A_COLUMN = 5


@dataclass(frozen=True)
class Question:
    """Does a part follow `x` (n,) beside `covariates` (n, q), among the samples `rows` (n,) bool?

    `words` describe a negative and a positive effect. `weight` is its claim on the test's level, against the
    other questions. `case` is the class that it compares with a control. `is_across` compares the
    subjects with each other, though x varies within them too. `arms` are the two sets of samples that
    classes make, by name, with the one for a positive effect last. In a trial, `departure` (n,) is how far
    an effect of 1 has moved each sample since the start.
    """

    rows: np.ndarray
    x: np.ndarray
    covariates: np.ndarray
    words: tuple[str, str]
    weight: float = 1.0
    case: str | None = None
    is_across: bool = False
    arms: dict[str, np.ndarray] | None = None
    departure: np.ndarray | None = None


@dataclass(frozen=True)
class Design:
    """A study without its parts. `units` (n,) are the subjects' codes, and `classes` name y's codes."""

    study: Study
    target: str
    classes: list[str] | None
    control: str | None
    units: np.ndarray
    cohorts: np.ndarray | None
    visits: Visits | None

    @property
    def covariates(self) -> np.ndarray:
        """(n, q), with the cohorts' indicators."""
        given = np.zeros((len(self.units), 0)) if self.study.covariates is None else self.study.covariates
        return np.asarray(given)

    @property
    def codes(self) -> np.ndarray:
        """(n,), those of `classes`."""
        assert self.study.classes is not None
        return self.study.classes.numpy().astype(int)

    def units_of(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self.units[rows], return_inverse=True)[1]

    def contrast(self, question: Question) -> Contrast:
        rows = question.rows
        is_pooled = self.study.outcome.has_times
        units = self.units_of(rows)
        return Contrast(question.x[rows], question.covariates[rows], units, is_pooled, question.is_across)

    def questions(self) -> list[Question]:
        found = self._of_y() if self.control is None else self._against_control()
        if self.visits is None:
            return [each for question, _ in found for each in self._within_and_across(question)]
        return [each for question, side in found for each in _over_time(question, side, self.visits)]

    def _within_and_across(self, question: Question) -> list[Question]:
        """Two questions, if x varies both within the subjects and between them."""
        rows = question.rows
        if self.study.outcome.has_times or not varies_both_ways(question.x[rows], self.units_of(rows)):
            return [question]
        lower, higher = question.words
        half = replace(question, weight=question.weight / 2)
        return [
            replace(half, words=(f"{lower}, within subjects", f"{higher}, within subjects")),
            replace(half, words=(f"{lower}, across subjects", f"{higher}, across subjects"), is_across=True),
        ]

    def _of_y(self) -> list[tuple[Question, str]]:
        """Each with the words for the side of y that a positive effect is for."""
        outcome = self.study.outcome
        classes = self.classes
        everyone = np.ones(len(self.units), bool)
        found = []
        for code, x in enumerate(
            outcome._regressors(self.study.observed, self.study.null_residuals).numpy().T
        ):
            lower, higher = (
                outcome._change(torch.tensor(sign), code, self.target, classes) for sign in (-1.0, 1.0)
            )
            side = f"with more {self.target}"
            arms = None
            if classes:
                others, own = classes if len(classes) == 2 else ("the others", classes[code])
                side = f"in {own}, against {others}"
                arms = {others: x == 0, own: x == 1}
            found.append((Question(everyone, x, self.covariates, (lower, higher), arms=arms), side))
        return found

    def _against_control(self) -> list[tuple[Question, str]]:
        assert self.classes is not None and self.control is not None
        is_control = self.codes == self.classes.index(self.control)
        found = []
        for code, case in enumerate(self.classes):
            if case != self.control:
                is_case = self.codes == code
                words = f"lower in {case} than in {self.control}", f"higher in {case} than in {self.control}"
                arms = {self.control: is_control, case: is_case}
                question = Question(
                    is_case | is_control, 1.0 * is_case, self.covariates, words, case=case, arms=arms
                )
                found.append((question, f"in {case}, against {self.control}"))
        return found

    def meaning(self, rows: np.ndarray, case: str | None = None) -> str:
        """That of an effect among the samples `rows`; with `case`, of that class's against the control."""
        meaning = self.study.outcome._effect_meaning(self.target, self.classes)
        other = case or "the class that differs most clearly from the control"
        if self.control is not None and len(self.classes or ()) > 2:
            meaning = f"the natural log of the fold change from {self.control} to {other}"
        if (visits := self.visits) is None:
            return meaning
        span = f"for one unit of {visits.name}"
        if visits.names is not None:
            first, *later = visits.names_among(rows)
            clearest = "the later visits together, or to the one that differs most clearly"
            span = f"from {first} to {clearest if len(later) > 1 else later[0]}"
        if self.classes is None or (self.control is None and len(self.classes) > 2):
            return f"the growth, {span}, of {meaning}"
        baseline, changed = self.classes if len(self.classes) == 2 else (self.control, other)
        return f"the change in {changed} less that in {baseline}, in natural logs, {span}"


def _over_time(question: Question, side: str, visits: Visits) -> list[Question]:
    """The interactions of its regressor with time, at the times that both arms have.

    Each arm keeps a level of its own. Each covariate has its own interaction too: one that is fixed for a
    subject would else drop out of a comparison within subjects, and adjust for nothing.
    """
    arm = question.x - question.x[question.rows].mean()
    rows = question.rows & visits.shared_by([question.rows & (arm <= 0), question.rows & (arm > 0)])
    if len(np.unique(visits.values[rows])) < 2:
        return [replace(question, rows=np.zeros_like(rows))]
    arm = arm - arm[rows].mean()
    shared = visits.course(rows)
    covariates = question.covariates - question.covariates[rows].mean(0)
    has_room = _SAMPLES_FOR_A_COLUMN * covariates.shape[1] * shared.shape[1] <= rows.sum()

    def asked(course: np.ndarray, span: str, others: np.ndarray, weight: float) -> Question:
        bends = shared if has_room else np.column_stack([course, others])
        interactions = (covariates[:, :, None] * bends[:, None]).reshape(len(arm), -1)
        return replace(
            question,
            rows=rows,
            x=arm * (course - course[rows].mean()),
            covariates=np.column_stack([covariates, interactions, arm, shared, arm[:, None] * others]),
            words=(f"falls {span} {side}", f"rises {span} {side}"),
            weight=weight,
            departure=arm * (course - course[rows].min()),
        )

    nothing = np.zeros((len(arm), 0))
    if visits.names is None:
        return [asked(visits.values, f"over {visits.name}", nothing, 1.0)]
    # A lasting change shows best in all later visits together, so that question gets half of the level.
    first, *later = visits.names_among(rows)
    found = [asked(shared.sum(1), f"after {first}", nothing, len(later))]
    for place, name in enumerate(later if len(later) > 1 else ()):
        found.append(asked(shared[:, place], f"from {first} to {name}", np.delete(shared, place, 1), 1.0))
    return found


def as_column(name: str, values: Any, n: int, ids: list[str] | None) -> Any:
    """An argument with an entry for each sample, as a Series in the table's order."""
    given = align_rows(name, as_pandas(on_host(values)), ids)
    is_labelled = is_pandas(given) or hasattr(given, "codes")
    frame = require("pandas", "associations").DataFrame(given if is_labelled else np.asarray(given))
    if frame.shape != (n, 1):
        raise ValueError(
            f"{name} must have an entry for each of the {n} samples, but has shape {frame.shape}."
        )
    return frame.iloc[:, 0].infer_objects().rename(getattr(given, "name", None) or (frame.columns[0] or None))


def read_design(n: int, ids: list[str] | None, y: Any, covariates: Any, **given: Any) -> Design:
    """`given` are the other arguments of `associations` that describe the samples."""
    blank = as_table(np.zeros((n, 1)))
    # Without ids, everything goes by position.
    frame = blank.set_axis(ids) if ids else blank.to_numpy()
    loss = given["loss"]
    positive = given["positive"]
    control = given["control"]
    classes = None
    target = "y"
    if isinstance(y, Survival):
        y = Survival(*map(on_host, (y.time, y.event, y.start, y.strata)))
        warn_of_event_name(y.event)
        loss = loss or "cox"
    else:
        column = as_column("y", y, n, ids)
        y, loss, classes = _read_outcome(column, loss, positive, control)
        target = str(column.name or "y")
    for name, value in (("positive", positive), ("control", control)):
        if value is not None and classes is None:
            count = "two " * (name == "positive")
            raise ValueError(f"{name} is for {count}classes, which y does not have. Leave it out.")

    cohorts = None
    columns = _encoded(on_host(covariates), ids, n)
    if given["cohorts"] is not None:
        if (labels := as_column("cohorts", given["cohorts"], n, ids)).isna().any():
            raise ValueError(f"cohorts is missing for {labels.isna().sum()} of the samples. Leave those out.")
        cohorts = labels.astype(object).map(as_name).to_numpy(str)
        columns = np.column_stack([columns, cohorts[:, None] == np.unique(cohorts)[1:]])
    model = {
        "loss": loss,
        "covariates": columns if columns.size else None,
        "offset": on_host(given["offset"]),
    }
    with quiet():
        study = Study(frame, y, model)
    study.refuse_offset()
    if given["time"] is not None and study.outcome.has_times:
        raise ValueError("time is for the visits of a trial, and a Survival has its own. Leave it out.")
    groups = align_rows("groups", as_pandas(given["groups"]), ids)
    _, units = np.unique(study.units(groups), return_inverse=True)
    visits = None if given["time"] is None else Visits.read(as_column("time", given["time"], n, ids), units)
    control = None if control is None else as_name(control)
    return Design(study, target, classes, control, units, cohorts, visits)


def _encoded(covariates: Any, ids: list[str] | None, n: int) -> np.ndarray:
    if (covariates := align_rows("covariates", as_pandas(covariates), ids)) is None:
        return np.zeros((n, 0))
    sheet = require("pandas", "associations").DataFrame(
        covariates if is_pandas(covariates) else np.asarray(covariates)
    )
    if len(sheet) != n:
        raise ValueError(f"covariates must have a row for each of the {n} samples, but has {len(sheet)}.")
    sheet = sheet.infer_objects()
    encoded = encode(sheet, {name: levels_of(sheet[name]) for name in sheet})
    return np.zeros((n, 0)) if encoded is None else encoded.to_numpy(float)


def _read_outcome(column: Any, loss: Any, positive: Any, control: Any) -> tuple[Any, Any, list[str] | None]:
    """y as `solve` takes it, its loss, and the names of its classes."""
    if column.isna().any():
        raise ValueError(f"y is missing for {int(column.isna().sum())} of the samples. Leave those out.")
    if (count := column.nunique()) < 2:
        raise ValueError("y is the same for every sample, which leaves nothing to explain. Choose another.")
    if loss is None and (column.dtype.kind not in "iuf" or count == 2 or control is not None):
        loss = "logistic" if count == 2 else "multinomial"
    if not _as_loss(loss or "ls")._outcome.is_classification:
        return column.to_numpy(), loss or "ls", None
    codes, classes = class_codes(column, cases_beside(column, control, positive))
    return codes.to_numpy(), "logistic" if len(classes) == 2 else Multinomial(len(classes)), classes


def cases_beside(y: Any, control: Any, positive: Any) -> Any:
    """The `positive` that a control implies."""
    if control is None:
        return positive
    names = sorted(set(map(as_name, y)))
    if as_name(control) not in names:
        raise ValueError(f"control must be a class of y, but is {control!r}. They are {listing(names)}.")
    if positive is not None and as_name(positive) == as_name(control):
        raise ValueError(f"positive and control both name {control!r}. Leave positive out.")
    return next(name for name in names if name != as_name(control)) if len(names) == 2 else positive
