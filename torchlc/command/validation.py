"""`torchlc predict --validate`: the known outcomes of a second cohort, beside its predictions."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.frames import listing
from .._support.optional import require
from ..analysis.folder import check_folder, holds_an_analysis
from ..analysis.many.outcomes import failed_samples, read_outcomes
from ..analysis.origin import Origin
from ..analysis.prediction import Predictor
from ..analysis.validation.output import write_validation
from ..analysis.validation.procedure import Validation, seen_in_training, validate_many, validate_one
from ..data.events import as_events
from ..data.skew import on_scale
from ..exceptions import DataWarning, UntestableError, warn
from ..io.coding import as_name
from ..io.columns import as_labels, interpret, spelt_as
from ..io.found import Found
from ..io.joining import check_columns, r_name, with_text_ids
from ..io.meanings import warn_of_event_name, warn_of_one_sided_gaps
from ..io.text.sheet import SUBJECT_LABEL
from ..losses import Survival
from . import targets
from .samples import events_of, warn_of_lost_words
from .saved import scales_of

_OWN_ROLES = ("target", "event", "groups")
_LEAST_SAMPLES = 5


@dataclass(frozen=True)
class Cohort:
    """`values` are the predictions, on the scale of the link, for the samples that `digests` names."""

    found: Found
    metadata: Any
    covariates: Any
    values: Tensor
    digests: dict[str, str]


def check_flags(given: Namespace) -> None:
    """Before the work."""
    if given.validate is None:
        if flags := [f"--{name}" for name in (*_OWN_ROLES, "targets") if getattr(given, name)]:
            raise ValueError(f"{listing(flags)} is for scoring the predictions. Pass --validate DIR too.")
        return
    for package in ("matplotlib", "jinja2"):
        require(package, "torchlc predict --validate")
    given.validate = given.validate.expanduser()
    if holds_an_analysis(given.validate):
        raise ValueError(
            f"--validate names {given.validate}, whose analysis would be replaced. Name another folder."
        )
    written = None if given.output is None else str(given.output)
    check_folder(given.validate, (given.table, given.metadata, given.taxonomy, given.targets, written))
    if given.targets:
        targets.settle_sheet(given)


def named_columns(given: Namespace) -> list[str]:
    """Those that are no parts, where one file holds the table and its metadata."""
    return [*filter(None, (getattr(given, role) for role in _OWN_ROLES)), *(name for name, _ in given.where)]


def run(given: Namespace, facts: dict[str, Any], model: Predictor, cohort: Cohort, origin: Origin) -> str:
    """Write the report, and return its finding."""
    ids = list(cohort.digests)
    roles = facts["roles"] | {role: name for role in _OWN_ROLES if (name := getattr(given, role))}
    if given.event:
        roles["is_event_as_typed"] = False
    sheet = _by_ids(cohort.metadata, ids)
    is_many = "scales" in facts
    if is_many:
        columns = _many_outcomes(given, cohort, sheet, facts)
    else:
        columns = _one_outcome(given, sheet, roles, model)
        warn_of_lost_words(cohort.metadata, [roles["target"]])
    subjects = _subjects(given, sheet, roles.get("groups"))

    has_prediction = cohort.values.reshape(len(ids), -1)[:, 0].isfinite().numpy()
    gaps = {
        "no prediction": ~has_prediction,
        "no known outcome": columns.isna().all(axis=1) if is_many else columns.isna().any(axis=1),
        "no subject": np.zeros(len(ids), bool) if subjects is None else subjects.isna(),
    }
    dropped = {
        sample: why for why, is_gap in reversed(gaps.items()) for sample in sheet.index[np.asarray(is_gap)]
    }
    rows = ~sheet.index.isin(dropped)
    if rows.sum() < _LEAST_SAMPLES:
        raise UntestableError(
            f"Only {rows.sum()} of the {len(ids)} samples have a prediction and a known outcome, and a "
            f"score takes {_LEAST_SAMPLES}. Check that the metadata has the table's ids, such as "
            f"{listing(ids[:3])}."
        )
    kept = sheet.index[rows]
    subjects = None if subjects is None else subjects[rows]
    seen = seen_in_training(
        facts["training_samples"], {sample: cohort.digests[sample] for sample in kept}, subjects
    )
    units = np.unique(kept if subjects is None else subjects, return_inverse=True)[1]
    values = cohort.values[torch.from_numpy(rows)]
    if is_many:
        predictions = type(sheet)(values.numpy(), kept, model.fit.outcome_names)
        covariates = None if cohort.covariates is None else cohort.covariates[rows]
        found = validate_many(predictions, columns[rows], scales_of(facts), covariates, units)
    else:
        found = _scored(model, values, columns[rows], units, facts["target"])
    taken = {} if is_many else {roles["target"]: "the outcome"}
    if subjects is not None:
        taken[str(subjects.name)] = f"{subjects.nunique()} subjects"
    about = {
        "n_samples": len(kept),
        "n_subjects": int(units.max() + 1),
        "in_training": seen,
        "columns": taken,
    }
    return write_validation(
        given.validate, found, model.fit.outcome, facts, about, replace(origin, dropped=dropped)
    )


def _by_ids(sheet: Any, ids: list[str]) -> Any:
    """Its rows for these samples, with gaps where it has none. R may have rewritten the ids of either
    file."""
    if sheet is None:
        return require("pandas", "Validating").DataFrame(index=ids)
    sheet = with_text_ids("metadata", sheet)
    if not sheet.index.isin(ids).any():
        spelling = dict(zip(map(r_name, ids), ids, strict=True))
        sheet = with_text_ids(
            "metadata", sheet.rename(index=lambda sample: spelling.get(r_name(sample), sample))
        )
    return sheet.reindex(ids)


def _many_outcomes(given: Namespace, cohort: Cohort, sheet: Any, facts: dict[str, Any]) -> Any:
    if given.target or given.event:
        raise ValueError(
            "This model has many outcomes. Name their file with --targets, in place of --target or --event."
        )
    if given.targets:
        levels = targets.as_sheet(given, targets.find(given, cohort.metadata), cohort.found, [])
        sheet = _by_ids(levels, list(sheet.index))
    if not (names := [name for name in facts["scales"] if name in sheet]):
        raise ValueError(
            f"The cohort has none of the model's outcomes, {listing(facts['scales'])}. Name their file with "
            "--targets."
        )
    outcomes, _ = read_outcomes(sheet[names], sheet.index, [])
    outcomes[failed_samples(outcomes)] = np.nan
    return outcomes


def _one_outcome(given: Namespace, sheet: Any, roles: dict[str, Any], model: Predictor) -> Any:
    """A column for each role that the outcome has, on the model's scale and with its codes."""
    if given.targets:
        raise ValueError("This model has one outcome. Name its column with --target, in place of --targets.")
    outcome = model.fit.outcome
    needed = ["target", "event"] if outcome.has_times else ["target"]
    for role in needed:
        if roles.get(role) not in sheet.columns:
            raise ValueError(
                f"The metadata has no column {roles.get(role) or role!r} to score against. It has "
                f"{listing(sheet.columns)}. Name the right one with --{role}."
            )
    others = {role: roles[role] for role in ("start", "strata", "offset") if roles.get(role)}
    check_columns(sheet, roles["target"], list(others.values()))
    columns = {role: sheet[name] for role, name in others.items()}
    target = sheet[roles["target"]]
    if model.classes:
        columns["target"] = _class_codes(target, model.classes)
    else:
        numbers = interpret(interpret(target, True, "numeric"), True)
        columns["target"] = on_scale(numbers.to_numpy(), model.shift)
    if outcome.has_times:
        events = events_of(sheet[roles["event"]], roles.get("is_event_as_typed", True))
        warn_of_event_name(events)
        warn_of_one_sided_gaps(target, events)
        columns["event"] = as_events(events)
    return type(sheet)(columns, sheet.index)


def _class_codes(column: Any, classes: list[str]) -> Any:
    cells = spelt_as(classes, column)
    known = set(cells.dropna()) & set(classes)
    unknown = sorted(set(cells.dropna()) - known)
    if len(known) < 2:
        raise UntestableError(
            f"{str(column.name)!r} holds {listing([*known, *unknown]) or 'nothing'} for these samples, and "
            f"the model knows {listing(classes)}. A score takes two of those. Name the classes alike."
        )
    if unknown:
        warn(
            f"{str(column.name)!r} holds {listing(unknown)}, which the model does not know. Those "
            f"{cells.isin(unknown).sum()} samples are not scored.",
            DataWarning,
        )
    return cells.map({name: code for code, name in enumerate(classes)}).astype(float)


def _subjects(given: Namespace, sheet: Any, name: str | None) -> Any:
    """Their names, or None if the samples are taken to be independent."""
    if given.groups:
        check_columns(sheet, given.groups, [])
    if name in sheet.columns:
        return as_labels(sheet[name].astype(object).map(as_name, na_action="ignore"))
    repeats = [
        own for own in sheet if SUBJECT_LABEL.fullmatch(str(own)) and sheet[own].dropna().duplicated().any()
    ]
    if repeats:
        warn(
            f"{repeats[0]!r} repeats, but the samples are taken to be independent, which makes the "
            f"intervals too short. Pass groups={repeats[0]!r}.",
            DataWarning,
        )
    elif name:
        warn(
            f"The analysis had its subjects in {name!r}, which this metadata lacks. So the samples are "
            "taken to be independent. If subjects repeat, name their column with groups=.",
            DataWarning,
        )
    return None


def _scored(model: Predictor, values: Tensor, columns: Any, units: np.ndarray, target: str) -> Validation:
    y = columns["target"].to_numpy(int if model.classes else float)
    if "event" in columns:
        y = Survival(y, columns["event"], columns.get("start"), columns.get("strata"))
    offset = columns["offset"].to_numpy(float) if "offset" in columns else None
    found = validate_one(model.fit, values, y, offset, units, target, model.classes)
    return replace(found, table=found.table.set_axis(columns.index).rename_axis("sample"))
