"""The report: one HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import plot
from .._support.optional import require
from ..data.taxonomy import short_names
from .result import METRIC_NAMES, N_PERMUTATIONS, Analysis, by_reason

_MODELS = {
    "regression": "linear",
    "logistic": "logistic",
    "hinge": "large-margin",
    "multinomial": "multinomial logistic",
    "poisson": "Poisson",
    "cox": "Cox proportional hazards",
}
_CAPTIONS = {
    "regression": "Each sample's prediction against its observed value.",
    "poisson": "Each sample's expected count against its observed one.",
    "cox": "Kaplan-Meier curves of the samples with a low and a high predicted risk.",
}


def _picture(draw: Callable[..., Any], result: Any, height: float, **options: Any) -> str:
    """A PNG, in which no name can be more than pixels. It is drawn without pyplot and its windows."""
    figure = require("matplotlib.figure", "The report").Figure((6.4, height), layout="constrained")
    draw(result, figure.subplots(), **options)
    figure.savefig(file := io.BytesIO(), format="png", dpi=130)
    return base64.b64encode(file.getvalue()).decode()


def render(result: Analysis, facts: dict[str, Any], lineages: dict[str, list[str]]) -> str:
    jinja, fit, selection = require("jinja2", "The report"), result.model.fit, result.selection
    rows = result.to_frame().reset_index().to_dict("records")
    for row, short in zip(rows, short_names(result.selected), strict=True):
        lineage, members = lineages.get(row["part"], []), result.members[row["part"]]
        is_named = not lineage or lineage[-1] in short
        row["name"] = short if is_named else f"{' '.join(lineage[-1 - lineage[-1][0].islower() :])} ({short})"
        row["detail"] = (
            ", ".join(short_names(members)[:12]) + " …" * (len(members) > 12)
            if len(members) > 1
            else " › ".join(lineage)
        )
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
        kind=fit.kind,
        model=_MODELS[fit.kind]
        + " (Huber's loss)" * hasattr(result._inputs.loss, "rho") * (fit.kind == "regression"),
        metric=METRIC_NAMES[result.evaluation.metric],
        caption=_CAPTIONS.get(fit.kind, "The ROC curve. The diagonal is chance."),
        n_permutations=N_PERMUTATIONS,
        has_groups="groups" in result._inputs.by_sample,
        has_clades=result._has_clades,
        dropped={
            "samples": by_reason(facts["dropped_samples"]),
            "parts": by_reason(facts["dropped_parts"]),
        },
    )
