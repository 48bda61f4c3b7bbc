"""The files of an analysis."""

import csv
import json
import os
import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__
from .._support.optional import require
from ..io.text.grid import FORMULA
from .findings import Findings
from .folder import FORMAT_VERSION, MODEL, write_folder
from .report import render


@dataclass
class Origin:
    """What a caller that read files knows beyond the analysis.

    `dropped` are samples that it had to leave out, and `excluded` those that it was asked to. `lineages`
    describe the parts by name. `reword` turns a warning into the caller's own terms.
    """

    command: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    excluded: dict[str, str] = field(default_factory=dict)
    dropped_parts: dict[str, str] = field(default_factory=dict)
    lineages: dict[str, list[str]] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    reword: Callable[[str], str] = str


def write_csv(frame: Any, file: Any) -> None:
    """A spreadsheet would run a name that starts like a formula, so such a name gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(as_text))
    safe = safe.rename(index=as_text, columns=as_text)
    safe.to_csv(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _held_out(result: Findings) -> Any:
    inputs, outcome, evaluation = result._inputs, result.fit.outcome, result.evaluation
    held_out = evaluation.out_of_fold
    held_out = (
        outcome._without_offset(held_out, evaluation.observed) if evaluation._has_exposure else held_out
    )
    columns = outcome._columns(held_out, inputs.classes)
    columns |= outcome._observed_columns(evaluation.observed, inputs.classes)
    if "cohorts" in inputs.by_sample:
        columns["cohort"] = inputs.by_sample["cohorts"].to_numpy()
    return require("pandas", "Saving").DataFrame(columns, inputs.table.index).rename_axis("sample")


def _as_json(result: Findings, origin: Origin) -> dict[str, Any]:
    inputs = result._inputs
    versions = {name: metadata.version(name) for name in ("torch", "numpy", "pandas")}
    return {
        "version": FORMAT_VERSION,
        "finding": result.finding(),
        "associated": result.associated,
        "signal": result.has_signal,
        "borderline": result.is_borderline,
        "p_value": result.p_value,
        "selected": result.selected,
        "reference": result.reference,
        "held_out": result.held_out,
        "held_out_standard_error": result.evaluation.standard_error,
        "held_out_by_cohort": result.held_out_by_cohort or {},
        "held_out_of_selected_alone": result.selected_alone,
        "model_uses_all_parts": result.uses_all_parts,
        "held_out_without_parts": result.baseline,
        "parts": json.loads(result.to_frame().to_json(orient="index")),
        "members": result.members,
        "formula": result.refit.formula,
        "target": inputs.target,
        "classes": inputs.classes,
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
        "versions": {"torchlc": __version__, **versions, "Python": platform.python_version()},
        "training": result._training and asdict(result._training),
    }


def write_output(result: Findings, folder: str | os.PathLike[str], origin: Origin | None = None) -> None:
    origin = origin or Origin()
    facts = _as_json(result, origin)
    page = render(result, facts, origin.lineages, origin.dropped)
    tables = {
        "selected.csv": result._signature_frame(),
        "stability.csv": result.selection.to_frame(),
        "held_out.csv": _held_out(result),
    }
    if result.associations is not None:
        tables["associations.csv"] = result._associations_frame()
    if result.inference is not None:
        tables["intervals.csv"] = result.inference.to_frame().drop(columns="coef")
    writers: dict[str, Callable[[Path], Any]] = {
        name: partial(write_csv, frame) for name, frame in tables.items()
    }
    writers |= {MODEL: result.fit.save, "report.html": lambda file: file.write_text(page, encoding="utf-8")}
    write_folder(Path(folder).expanduser(), writers, facts)
