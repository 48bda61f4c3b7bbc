"""The files of an analysis."""

import csv
import json
import os
import platform
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from ..outcomes import Outcome
from .findings import Findings
from .report import render

FORMAT_VERSION = 1


@dataclass
class Origin:
    """What the command knows beyond the analysis. `lineages` describe the parts by name."""

    command: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    lineages: dict[str, list[str]] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    reword: Callable[[str], str] = str


def write_csv(frame: Any, file: Any) -> None:
    """A spreadsheet would run a name that starts like a formula, so such a name gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
        )

    safe = frame.map(as_text).rename(index=as_text, columns=as_text)
    safe.to_csv(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def prediction_frame(values: Any, ids: Any, outcome: Outcome, classes: list[str] | None) -> Any:
    import pandas

    return pandas.DataFrame(outcome._columns(values, classes), ids).rename_axis("sample")


def _versions() -> dict[str, str]:
    from .. import __version__

    others = {name: metadata.version(name) for name in ("torch", "numpy", "pandas")}
    return {"torchlc": __version__, **others, "Python": platform.python_version()}


def _as_json(result: Findings, origin: Origin) -> dict[str, Any]:
    inputs = result._inputs
    return {
        "version": FORMAT_VERSION,
        "finding": result.finding(),
        "signal": result.has_signal,
        "p_value": result.p_value,
        "selected": result.selected,
        "held_out": result.held_out,
        "held_out_standard_error": result.evaluation.standard_error,
        "held_out_of_selected_alone": result.selected_alone,
        "model_uses_all_parts": result.uses_all_parts,
        "held_out_without_parts": result.baseline,
        "parts": json.loads(result.to_frame().to_json(orient="index")),
        "members": result.members,
        "formula": result.refit.formula,
        "target": inputs.target,
        "classes": inputs.classes,
        "covariates": inputs.levels,
        "n_samples": len(inputs.table),
        "n_parts": len(result.preparation.parts),
        "min_prevalence": result._min_prevalence,
        "dropped_samples": origin.dropped | result.dropped_samples,
        "dropped_parts": result.dropped_parts,
        "warnings": [origin.reword(note) for note in dict.fromkeys(origin.notes + result.warnings)],
        "command": origin.command,
        "reading": origin.reading,
        "seed": result._seed,
        "versions": _versions(),
    }


def write_output(result: Findings, folder: str | os.PathLike[str], origin: Origin | None = None) -> None:
    origin, folder, inputs = origin or Origin(), Path(folder).expanduser(), result._inputs
    facts = _as_json(result, origin)
    page = render(result, facts, origin.lineages)
    held_out = prediction_frame(
        result.evaluation.out_of_fold, inputs.table.index, result.fit.outcome, inputs.classes
    )
    tables = {
        "selected.csv": result.to_frame(),
        "stability.csv": result.selection.to_frame(),
        "held_out.csv": held_out,
    }
    folder.mkdir(parents=True, exist_ok=True)
    # Nothing is replaced until all is written, and a rename is atomic.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
        staging = Path(name)
        (staging / "report.html").write_text(page, encoding="utf-8")
        (staging / "result.json").write_text(json.dumps(facts, indent=1) + "\n", encoding="utf-8")
        result.fit.save(staging / "model.pt")
        for file, frame in tables.items():
            write_csv(frame, staging / file)
        for written in list(staging.iterdir()):
            written.replace(folder / written.name)
