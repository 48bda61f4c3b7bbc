"""What a validation found, in words and in files."""

from pathlib import Path
from typing import Any

from ...outcomes import Outcome
from ...outcomes.scores import METRIC_NAMES
from ..findings import LEVEL, by_reason, large_loss, rounded
from ..folder import ONE_OUTCOME, VALIDATION
from ..many.output import ranking
from ..origin import Origin
from ..output import as_records, versions, write_all
from ..page import as_png, new_figure, page
from . import calibration
from .calibration import Calibration
from .procedure import Validation

_CHANCE = {"auc": 0.5, "c-index": 0.5}
_LISTED_AT_ONCE = 20


def _metric(found: Validation) -> str:
    return METRIC_NAMES.get(found.metric, "mean correlation")


def _holding(found: Validation) -> list[str]:
    """Of many outcomes, those that are predicted here too."""
    return list(found.table.index[found.table["q_value"] < LEVEL]) if found.predictions is None else []


def _holds(found: Validation) -> bool:
    return found.score.lower > _CHANCE.get(found.metric, 0.0)


def _finding(found: Validation, trained: dict[str, Any], has_overlap: bool) -> str:
    score = found.score
    verdict = (
        "predicts this cohort better than chance" if _holds(found) else "is not shown to predict this cohort"
    )
    sentences = [
        f"The model {verdict}: its {_metric(found)} is {rounded(score.value)}, with a 95% interval from "
        f"{rounded(score.lower)} to {rounded(score.upper)}."
    ]
    if (before := _earlier_score(found, trained)) is not None:
        sentences.append(f"On held-out samples of its own study it had {rounded(before)}.")
    if found.predictions is None:
        sentences.append(f"Of {len(found.table)} outcomes, it is shown to predict {len(_holding(found))}.")
    sentences += _miscalibration(found.calibrations)
    if found.at_own_level is not None and found.at_own_level > score.value + 0.05:
        sentences.append(
            f"Without the shift that all samples share, the R² would be {rounded(found.at_own_level)}."
        )
    if has_overlap:
        sentences.append(
            "But some of these samples seem to have been in the training set, so this is no independent test."
        )
    return " ".join(sentences)


def _earlier_score(found: Validation, trained: dict[str, Any]) -> float | None:
    if found.predictions is not None:
        return trained.get("held_out", {}).get(found.metric)
    scores = [trained["outcomes"][name]["score"] for name in found.table.index]
    known = [score for score in scores if score is not None]
    return sum(known) / len(known) if known else None


def _miscalibration(curves: list[Calibration]) -> list[str]:
    """Several classes have a table, in which chance alone would give some such sentence."""
    if len(curves) > 1:
        return []
    (curve,) = curves
    sentences = []
    if curve.slope and curve.slope.excludes(1):
        verb = "overstates" if curve.slope.value < 1 else "understates"
        sentences.append(
            f"It {verb} the differences between samples: the slope of its calibration is {curve.slope}."
        )
    if curve.excess and curve.excess.excludes(0):
        side = "low" if curve.excess.value > 0 else "high"
        means = f"{curve.expected.mean():.3g} on average, where {curve.observed.mean():.3g} was observed"
        sentences.append(f"Its predictions for {curve.name} are too {side}: {means}.")
    return sentences


def _scale(found: Validation, outcome: Outcome) -> str:
    """What the picture of the calibration has on its axes."""
    if found.predictions is None:
        return "standard deviations"
    if outcome.is_classification:
        return "share"
    return "events for each sample" if outcome.has_times else "mean"


def _pictures(found: Validation, outcome: Outcome) -> dict[str, str]:
    fitting = new_figure(5.6, 4.4)
    calibration.draw(fitting.subplots(), found.calibrations, found.units, _scale(found, outcome))
    if found.predictions is None:
        return {"score": ranking(found.table, _holding(found)), "calibration": as_png(fitting)}
    scores = new_figure(6.4, 4.6)
    outcome.draw(scores.subplots(), found.predictions)
    return {"score": as_png(scores), "calibration": as_png(fitting)}


def write_validation(
    folder: Path,
    found: Validation,
    outcome: Outcome,
    trained: dict[str, Any],
    cohort: dict[str, Any],
    origin: Origin,
) -> str:
    """Returns the finding. `trained` is the model's result.json, and `cohort` has the facts of the
    samples."""
    facts = {
        "version": ONE_OUTCOME,
        VALIDATION: True,
        "finding": _finding(found, trained, bool(cohort["in_training"])),
        "metric": found.metric,
        "score": found.score.value,
        "lower": found.score.as_json()["lower"],
        "upper": found.score.as_json()["upper"],
        "score_at_own_level": found.at_own_level,
        "calibration": {
            curve.name: {
                "slope": curve.slope and curve.slope.as_json(),
                "excess": curve.excess and curve.excess.as_json(),
            }
            for curve in found.calibrations
        },
        **cohort,
        "covariates": trained["covariates"],
        "n_parts": trained["n_parts"],
        "dropped_samples": origin.excluded | origin.dropped,
        "warnings": list(map(origin.reword, origin.notes)),
        "command": origin.command,
        "reading": trained["reading"],
        "seed": 0,
        "versions": versions(),
    }
    is_many = found.predictions is None
    if is_many:
        facts |= {"predictable": _holding(found), "outcomes": as_records(found.table)}
    dropped = facts["dropped_samples"]
    report = page(
        "validation.html",
        facts,
        {"samples": by_reason(dropped)} if dropped else {},
        origin.criteria,
        found=found,
        outcome=outcome,
        holds=_holds(found),
        metric=_metric(found),
        rows=found.table.reset_index().to_dict("records") if is_many else [],
        n_listed=_LISTED_AT_ONCE,
        pictures=_pictures(found, outcome),
        loss_of_samples=large_loss(origin.dropped, cohort["n_samples"]),
    )
    write_all(folder, facts, report, {"outcomes.csv" if is_many else "held_out.csv": found.table}, None)
    return str(facts["finding"])
