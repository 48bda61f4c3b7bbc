"""`associations`: its arguments, and the warnings about a whole study."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._support.checks import on_host
from ..._support.frames import as_pandas, is_frame, listing, row_names
from ..._support.host import on_the_host
from ...data.preparation import as_table, read_amounts
from ...data.skew import why_few_decide
from ...exceptions import DataWarning, is_quiet, warn
from ...io.meanings import totals_as_amounts
from ...losses import Loss
from . import cautions
from .answers import Answer, Inquiry
from .depth import as_counts, in_detection_limits, warn_of_few_reads
from .questions import as_column, read_design
from .reference import Measured, is_common
from .result import DOUBT, Associations


@on_the_host
def associations(
    table: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    *,
    loss: str | Loss | None = None,
    offset: Any = None,
    positive: Any = None,
    control: Any = None,
    time: Any = None,
    cohorts: Any = None,
    reference: Sequence[str] | str | None = None,
    totals: Any = None,
    min_prevalence: float = 0.1,
    level: float = 0.95,
    seed: int = 0,
) -> Associations:
    """Test each part of a raw table (n, p) for a change with y (n,), against the parts that do not change.

    With s a part's share, f its floor and R the reference, its effect is the least-squares slope on y of::

        log(s + f) / c  -  sum over R of log(s + f) / sum over R of c,      c = mean(s / (s + f))

    R holds the common parts near the commonest slope. So it is assumed that the largest set of parts that
    move alike is the one that does not change. If no slope stands out, the median serves. With
    `reference` or `totals`, s is the absolute amount, and no R is needed. Counts are first thinned at random
    to an equal depth at every y.

    Args:
        table: Counts, proportions or concentrations, and not their logs.
        y: Numbers, labels of classes, counts with ``loss="poisson"``, or a `Survival`. Of several classes,
            each is compared with the others, and a part gets its clearest one, with Bonferroni's correction.
        covariates: (n, q), numbers or categories. With `time`, they also explain the change over time.
        groups: (n,) labels, such as subjects. Where y varies within them, each is compared with itself,
            unless y is a `Survival`. If y varies between them too, they are also compared with each other.
        loss: Says what y is. By default text and two values are classes.
        offset: (n,), for counts.
        positive: Of two classes, the one that a positive effect is for.
        control: The class with which each other is compared. The result's `by_class` has those.
        time: (n,), to test how the change over time differs with y, which holds the arms of a trial. Numbers
            give a difference in slope. Named visits are compared with the first: that of ordered categories,
            or else by names such as "baseline" and "week 2". Arms are compared at the times that both have.
        cohorts: (n,) labels of studies or sites. They are adjusted for, and `by_cohort` has each one's
            effects.
        reference: The names of parts whose absolute amount is known not to change, such as spike-ins.
        totals: (n,), each sample's measured total, such as its cells per gram.
        min_prevalence: Test the parts that are present in at least this share of the samples.
        level: That of the intervals. A part is named at a q-value below ``1 - level``.
        seed: For the thinning.
    """
    _check_settings(level, min_prevalence, seed)
    frame = as_table(table)
    values, names = read_amounts(frame)
    if not values.sum(1).all():
        raise ValueError(f"table has nothing in sample {frame.index[values.sum(1) == 0][0]!r}. Remove it.")
    ids = row_names(frame) if is_frame(as_pandas(table)) else None
    samples = list(map(str, frame.index))
    labels = {"groups": groups, "cohorts": cohorts, "time": time, "offset": offset}
    design = read_design(
        len(values), ids, y, covariates, loss=loss, positive=positive, control=control, **labels
    )
    known = known_parts(reference, totals, names)
    unit = _unit(values, known, names, samples) if known else None
    if totals is not None:
        column = as_column("totals", on_host(totals), len(values), ids)
        unit = values.sum(1) / read_totals(totals_as_amounts(column))
    # A class of its own can hold a part that is rare among all samples.
    candidates, measured = measure(values, names, known, unit, min_prevalence, seed, control is not None)
    measured = replace(measured, has_least_floors=design.study.outcome.has_times)
    others = np.delete(values, known, 1).sum(1) if known else values.sum(1)
    amounts = others / unit if unit is not None and others.all() else None
    inquiry = Inquiry(values, names, candidates, measured, design, level, amounts)

    questions = design.questions()
    answers = [answer for answer in inquiry.answers(questions) if answer] or [inquiry.answer(questions[0])]
    found = inquiry.result(answers)
    cases = dict.fromkeys(answer.question.case for answer in answers if answer.question.case)
    by_class = {
        case: inquiry.result([answer for answer in answers if answer.question.case == case], case)
        for case in cases
    }
    found = replace(found, by_class=by_class, _known=[names[part] for part in known])
    if design.study.outcome.has_residuals and (why := why_few_decide(design.study.y.numpy())):
        found = replace(
            found, _skew=f"{design.target} {why}, which can hide a change. Try its logs or ranks."
        )
    if not is_quiet():
        warn_of_few_reads(values, samples)
        _warn(found, inquiry, answers, known)
        if untested := {question.case for question in questions if question.case} - by_class.keys():
            warn(f"y has too few samples of {listing(sorted(untested))} to compare them.", DataWarning)
    return found


def _check_settings(level: float, min_prevalence: float, seed: int) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if level < 0.5:
        warn(
            f"level is {level:g}, which names every part with a q-value below {1 - level:g}, so most "
            f"findings may be false. It is the level of the intervals. For q < {level:g}, pass "
            f"level={1 - level:g}.",
            DataWarning,
        )
    if not isinstance(min_prevalence, numbers.Real) or not 0 <= min_prevalence <= 1:
        raise ValueError(f"min_prevalence must be a share from 0 to 1, not {min_prevalence!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0, not {seed!r}.")


def known_parts(reference: Sequence[str] | str | None, totals: Any, names: list[str]) -> list[int]:
    """The positions of the parts that `reference` names."""
    if reference is None:
        return []
    if totals is not None:
        raise ValueError("reference and totals both set the absolute scale. Pass one of them.")
    given = list(dict.fromkeys([reference] if isinstance(reference, str) else map(str, reference)))
    if not given or (unknown := [name for name in given if name not in names]):
        what = listing(unknown) if given else "no part"
        raise ValueError(f"reference names {what}, but the table's parts are {listing(names)}. Name those.")
    return [names.index(name) for name in given]


def _unit(values: np.ndarray, known: list[int], names: list[str], samples: list[str]) -> np.ndarray:
    unit = values[:, known].sum(1)
    if not unit.all():
        raise ValueError(
            f"reference names {listing(names[part] for part in known)}, of which there is none in the "
            f"samples {listing(np.array(samples)[unit == 0].tolist())}. Leave those out, or name more parts."
        )
    return unit


def read_totals(column: Any) -> np.ndarray:
    if column.dtype.kind not in "iuf":
        raise TypeError(
            "totals must be numbers, such as cells per gram, but holds text. Write numbers there."
        )
    totals = column.to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(totals) & (totals > 0))).any():
        raise ValueError(
            f"totals must be positive, but is {totals[is_bad][0]:g} for {listing(column.index[is_bad])}. "
            f"Pass the amounts and not their logs, and leave out samples that have none."
        )
    return totals


def measure(
    values: np.ndarray,
    names: list[str],
    known: list[int],
    unit: np.ndarray | None,
    min_prevalence: float,
    seed: int,
    keeps_rare: bool = False,
) -> tuple[np.ndarray, Measured]:
    """The positions of the parts that may be tested, and their table.

    They are in the order of their names, so that the file's order plays no role in the thinning.
    """
    is_candidate = is_common(values, 0 if keeps_rare else min_prevalence)
    is_candidate[known] = False
    if is_candidate.sum() < 1 + (unit is None):
        raise ValueError(f"min_prevalence={min_prevalence} leaves under two parts to compare. Lower it.")
    candidates = np.array(sorted(np.flatnonzero(is_candidate), key=names.__getitem__))
    # The rare parts stay out of a sample's total, unless it has nothing else.
    table = values[:, candidates]
    if unit is None:
        is_empty = ~table.any(1)
        table[is_empty, table.sum(0).argmax()] = values[is_empty].sum(1)
    given = table if unit is None else values
    counts = as_counts(given)
    reads = in_detection_limits(given) if counts is None else counts
    if reads is None:
        return candidates, Measured(table, False, False, unit, min_prevalence, seed)
    if unit is not None:
        unit = unit * reads.sum(1) / values.sum(1)
        reads = reads[:, candidates]
    return candidates, Measured(reads, counts is not None, True, unit, min_prevalence, seed)


def _warn(found: Associations, inquiry: Inquiry, answers: list[Answer], known: list[int]) -> None:
    asked = [(answer.question.rows, answer.question.x, answer.contrast) for answer in answers]
    if inquiry.measured.has_depth and not found.is_absolute:
        cautions.warn_of_depth(inquiry.measured, asked)
    cautions.warn_of_unsteady(inquiry.values[:, known], list(found._known), asked)
    if any(own.is_reference_in_doubt for own in (found, *found.by_class.values())):
        warn(DOUBT, DataWarning)
