"""The files of an analysis."""

import csv
import math
import os
import platform
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__
from .._support.optional import require
from ..fitting.fit import Fit
from ..io.text.grid import FORMULA
from ..losses import Survival
from .findings import Findings
from .folder import MODEL, ONE_OUTCOME, write_folder
from .inputs import Inputs
from .origin import Origin
from .report import leading_changes, render
from .training import digests_of


def write_csv(frame: Any, file: Any) -> None:
    """A spreadsheet would run a name that starts like a formula, so such a name gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(as_text))
    safe = safe.rename(index=as_text, columns=as_text)
    safe.to_csv(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _held_out(result: Findings) -> Any:
    inputs = result._inputs
    outcome = result.fit.outcome
    evaluation = result.evaluation
    held_out = evaluation.out_of_fold
    if evaluation._has_exposure:
        held_out = held_out - outcome._response_and_exposure(evaluation.observed)[1]
    columns = outcome._columns(held_out, inputs.classes)
    columns |= outcome._observed_columns(evaluation.observed, inputs.classes)
    if "cohorts" in inputs.by_sample:
        columns["cohort"] = inputs.by_sample["cohorts"].to_numpy()
    return require("pandas", "Saving").DataFrame(columns, inputs.table.index).rename_axis("sample")


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "pandas")}
    return {"torchlc": __version__, **libraries, "Python": platform.python_version()}


def roles_of(inputs: Inputs) -> dict[str, Any]:
    """The names of the columns in which a second cohort is expected to have its outcome and its subjects."""
    columns = {role: inputs.by_sample.get(role) for role in ("groups", "offset")}
    if isinstance(inputs.y, Survival):
        columns |= {
            "target": inputs.y.time,
            "event": inputs.y.event,
            "start": inputs.y.start,
            "strata": inputs.y.strata,
        }
    roles = {role: str(column.name) for role, column in columns.items() if column is not None}
    return {"target": inputs.target if inputs.shift is None else inputs.target.removeprefix("log ")} | roles


def _training_samples(result: Any) -> dict[str, Any]:
    """By these, `predict --validate` knows a sample or a subject again."""
    inputs = result._inputs
    digests = digests_of(result.preparation.counts(inputs.table).to_numpy(float))
    subjects = sorted(set(inputs.by_sample.get("groups", ())))
    return {"digests": dict(zip(inputs.table.index, digests, strict=True)), "subjects": subjects}


def common_facts(result: Any, origin: Origin) -> dict[str, Any]:
    """What the result.json of one outcome and that of many both hold."""
    inputs = result._inputs
    return {
        "covariates": inputs.levels,
        "columns": inputs.taken,
        "n_samples": len(inputs.table),
        "n_parts": len(result.preparation.parts),
        "min_prevalence": result._min_prevalence,
        "rank": result._rank,
        "dropped_samples": origin.excluded | origin.dropped | result.dropped_samples,
        "dropped_parts": origin.dropped_parts | result.dropped_parts,
        "warnings": list(dict.fromkeys(map(origin.reword, origin.notes + result.warnings))),
        "command": origin.command,
        "reading": origin.reading,
        "seed": result._seed,
        "versions": versions(),
        "roles": roles_of(inputs) | origin.roles,
        "training_samples": _training_samples(result),
        "training": result._training and asdict(result._training),
    }


def as_records(frame: Any) -> dict[str, Any]:
    """With None for NaN and infinity, which JSON lacks. `to_json` would round a small q-value to 0."""
    return (
        frame.astype(object).where(frame.notna() & ~frame.isin([math.inf, -math.inf]), None).to_dict("index")
    )


def _facts_of_changes(result: Findings) -> dict[str, Any]:
    if (found := result.associations) is None:
        return {}
    return {
        "changes": as_records(leading_changes(result)),
        "associated_by_class": {name: own.associated for name, own in found.by_class.items()},
        "absolute": found.is_absolute,
        "reference_in_doubt": found.is_reference_in_doubt,
    }


def _facts_of_model(result: Findings) -> dict[str, Any]:
    facts = {
        "signal": result.has_signal,
        "borderline": result.is_borderline,
        "p_value": result.p_value,
        "selected": result.selected,
        "reference": result.reference,
        "held_out": result.held_out,
        "held_out_standard_error": result.evaluation and result.evaluation.standard_error,
        "held_out_by_cohort": result.held_out_by_cohort or {},
        "held_out_of_selected_alone": result.selected_alone,
        "model_uses_all_parts": result.uses_all_parts,
        "held_out_without_parts": result.baseline,
        "parts": as_records(result.to_frame()),
        "members": result.members,
        "rests_on": result.rests_on or {},
        "formula": result.refit and result.refit.formula,
        "why_no_model": result.why_no_model,
        "distinct_classes": result._distinct_classes or {},
        "separation": result._separation and asdict(result._separation),
        "shift": result._inputs.shift,
        "reach": result._reach,
    }
    untested = ("signal", "p_value", "held_out_of_selected_alone", "held_out_without_parts")
    return facts | dict.fromkeys(untested if result.why_no_model else ())


def write_output(result: Findings, folder: str | os.PathLike[str], origin: Origin | None = None) -> None:
    origin = origin or Origin()
    inputs = result._inputs
    facts = {"version": ONE_OUTCOME, "finding": result.finding(), "associated": result.associated}
    facts |= _facts_of_model(result) | {"target": inputs.target, "classes": inputs.classes}
    facts |= _facts_of_changes(result) | common_facts(result, origin)
    tables = {}
    if result.associations is not None:
        tables["associations.csv"] = result._associations_frame()
    if result.inference is not None:
        tables["intervals.csv"] = result.inference.to_frame().drop(columns="coef")
    if not result.why_no_model:
        tables["selected.csv"] = result._signature_frame()
        tables["stability.csv"] = result.selection.to_frame()
        tables["held_out.csv"] = _held_out(result)
    write_all(folder, facts, render(result, facts, origin), tables, result.fit)


def write_all(
    folder: str | os.PathLike[str], facts: dict[str, Any], page: str, tables: dict[str, Any], fit: Fit | None
) -> None:
    writers: dict[str, Callable[[Path], Any]] = {
        name: partial(write_csv, frame) for name, frame in tables.items()
    }
    writers["report.html"] = lambda file: file.write_text(page, encoding="utf-8")
    if fit is not None:
        writers[MODEL] = fit.save
    write_folder(Path(folder).expanduser(), writers, facts)
