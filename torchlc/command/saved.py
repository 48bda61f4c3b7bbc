"""The model in an output folder, with what earlier releases did not yet record taken from their other
files."""

import shlex
from pathlib import Path
from typing import Any

from .._support.optional import require
from ..analysis.folder import read_folder
from ..analysis.many.outcomes import Scale
from ..analysis.prediction import Predictor, reach_of
from ..analysis.training import Training
from ..inference.separation import Separation
from ..io.text.grid import unguarded
from .flags import parser

_ROLES = ("target", "event", "start", "strata", "offset", "groups")


def read_model(folder: Path) -> tuple[dict[str, Any], Predictor]:
    """The folder's result.json, as the present release would have written it, and its model."""
    facts, fit = read_folder(folder)
    if "roles" not in facts:
        facts = _from_command(facts) | _from_held_out(folder, fit.outcome.has_residuals) | facts
    return facts, Predictor(
        fit,
        facts.get("classes"),
        [name for name, parts in facts.get("members", {}).items() if parts == [name]],
        facts.get("signal", True),
        facts.get("rank"),
        Training(**facts["training"]) if facts.get("training") else None,
        Separation(**facts["separation"]) if facts.get("separation") else None,
        facts.get("shift"),
        facts.get("reach"),
    )


def scales_of(facts: dict[str, Any]) -> dict[str, Scale]:
    """Those of a model of many outcomes."""
    return {name: Scale(**scale) for name, scale in facts["scales"].items()}


def _from_command(facts: dict[str, Any]) -> dict[str, Any]:
    """Before 0.4 the columns' roles stood only in the command, and in 0.1 the rank did too."""
    if not facts.get("command"):
        return {"roles": {"target": facts.get("target")}}
    flags = parser().parse_args(shlex.split(facts["command"])[1:])
    roles = {role: getattr(flags, role) for role in _ROLES if getattr(flags, role)}
    return {"roles": roles | {"is_event_as_typed": True}, "rank": flags.rank if flags.taxonomy else None}


def _from_held_out(folder: Path, is_number: bool) -> dict[str, Any]:
    """Before 0.4 the training samples' ids, and their errors, stood only in held_out.csv."""
    found: dict[str, Any] = {"training_samples": {"digests": {}, "subjects": []}}
    try:
        held_out = require("pandas", "Predicting").read_csv(
            folder / "held_out.csv", converters={0: unguarded}
        )
    except (OSError, ValueError):
        return found
    ids = held_out.iloc[:, 0]
    found["training_samples"]["digests"] = dict.fromkeys(ids)
    if is_number and {"prediction", "observed"} <= set(held_out):
        found["reach"] = reach_of(
            (held_out["observed"] - held_out["prediction"]).to_numpy(float), ids.to_numpy(str)
        )
    return found
