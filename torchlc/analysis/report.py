"""The report: one HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

from .. import plot
from .._support.optional import require
from ..data.taxonomy import short_names
from ..outcomes.scores import METRIC_NAMES
from .findings import N_PERMUTATIONS, Findings, by_reason


def _picture(draw: Callable[..., Any], result: Any, height: float, **options: Any) -> str:
    """A PNG, in which no name can be more than pixels. It is drawn without pyplot and its windows."""
    figure = require("matplotlib.figure", "The report").Figure((6.4, height), layout="constrained")
    draw(result, figure.subplots(), **options)
    figure.savefig(file := io.BytesIO(), format="png", dpi=130)
    return base64.b64encode(file.getvalue()).decode()


def _described(name: str, members: list[str], lineages: dict[str, list[str]]) -> tuple[str, str]:
    """A name with a taxon in it, and the lineage or the members."""
    ranks = zip(*(lineages.get(member, []) for member in members), strict=False)
    shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, ranks)]
    detail = " › ".join(shared) * (len(shared) > 1)
    if len(members) > 1:
        detail = f"{len(members)} parts: " + ", ".join(short_names(members)[:8]) + " …" * (len(members) > 8)
    if not shared or shared[-1] in name:
        return name, detail
    # A species' epithet needs its genus.
    taxon = " ".join(shared[-1 - shared[-1][0].islower() :])
    return f"A clade of {len(members)} in {taxon}" if name.startswith(
        "clade from"
    ) else f"{taxon} ({name})", detail


def render(result: Findings, facts: dict[str, Any], lineages: dict[str, list[str]]) -> str:
    jinja, fit, selection = require("jinja2", "The report"), result.fit, result.selection
    rows = result.to_frame().reset_index().to_dict("records")
    for row, short in zip(rows, short_names(result.selected), strict=True):
        row["name"], row["detail"] = _described(short, result.members[row["part"]], lineages)
    n_bars = max(len(selection.selected), min(20, int((selection.frequency > 0.1).sum())))
    pictures = {
        "stability": _picture(plot.stability_profile, selection, max(2.5, 1 + 0.22 * n_bars), max_parts=20),
        "held_out": _picture(plot.predictions, result.evaluation, 4.4),
    }
    template = jinja.Environment(
        autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True
    ).from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    return template.render(
        result=result,
        facts=facts,
        finding=result.finding([row["name"] for row in rows]),
        rows=rows,
        pictures=pictures,
        outcome=fit.outcome,
        model=fit.outcome.model_name
        + " (Huber's loss)" * hasattr(result._inputs.loss, "rho") * fit.outcome.has_residuals,
        metric=METRIC_NAMES[result.evaluation.metric],
        caption=fit.outcome.caption,
        n_permutations=N_PERMUTATIONS,
        has_groups="groups" in result._inputs.by_sample,
        has_clades=result._has_clades,
        dropped={
            "samples": by_reason(facts["dropped_samples"]),
            "parts": by_reason(facts["dropped_parts"]),
        },
    )
