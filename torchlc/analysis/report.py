"""The report: one HTML page that needs no other file."""

import base64
import io
import math
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._support.optional import require
from ..data.taxonomy import short_names
from ..outcomes.pictures import short_label
from ..outcomes.scores import METRIC_NAMES
from .findings import Findings, by_reason, large_loss, rounded
from .models import PRIOR
from .signal import n_permutations

_PLOTTED, _PLOTS_IN_A_ROW, _LISTED, _LISTED_AT_ONCE = 6, 3, 200, 15


def _figure(width: float, height: float) -> Any:
    """Without pyplot and its windows."""
    return require("matplotlib.figure", "The report").Figure((width, height), layout="constrained")


def _png(figure: Any) -> str:
    """In a picture, no name can be more than pixels."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(file.getvalue()).decode()


def _leading_parts(result: Findings, rows: list[dict[str, Any]]) -> str:
    inputs, count = result._inputs, min(len(rows), _PLOTTED)
    amounts = result.preparation.counts(inputs.table)
    shares = amounts.div(amounts.sum(axis=1), axis=0)
    n_columns, n_rows = min(count, _PLOTS_IN_A_ROW), math.ceil(count / _PLOTS_IN_A_ROW)
    figure = _figure(2.9 * n_columns, 2.6 * n_rows)
    for place, row in enumerate(rows[:count], 1):
        ax, values = figure.add_subplot(n_rows, n_columns, place), 100 * shares[row["part"]].to_numpy()
        # A log axis has no 0, so the samples that lack the part get a line of their own.
        least = values[values > 0].min()
        absent = np.log10(least) - 0.15 * max(np.log10(values.max() / least), 1)
        logs = np.where(values > 0, np.log10(np.maximum(values, least)), absent)
        ax.set_xlabel("" if inputs.classes else short_label(inputs.target), fontsize=8)
        result.fit.outcome._draw_part(ax, result.evaluation.observed, logs, inputs.classes)
        ticks = np.arange(np.ceil(np.log10(least)), logs.max() + 1e-9)
        ticks = ticks if len(ticks) > 1 else np.log10([least, values.max()])
        labels = [f"{10**tick:.3g}" for tick in ticks]
        has_zeros = bool((values == 0).any())
        ax.set_yticks([*ticks, *[absent] * has_zeros], [*labels, *["absent"] * has_zeros])
        ax.set_title(short_label(row["name"]), fontsize=9)
        ax.set_ylabel("% of the sample" * ((place - 1) % n_columns == 0), fontsize=8)
        ax.tick_params(labelsize=8)
    return _png(figure)


def _pictures(result: Findings, changing: list[dict[str, Any]]) -> dict[str, str]:
    selection = result.selection
    n_bars = max(len(selection.selected), min(20, int((selection.frequency > 0.1).sum())))
    stability, held_out = _figure(6.4, max(2.5, 1 + 0.22 * n_bars)), _figure(6.4, 4.6)
    plot.stability_profile(selection, stability.subplots(), max_parts=20)
    plot.predictions(result.evaluation, held_out.subplots()).set_title("")
    pictures = {"stability": _png(stability), "held_out": _png(held_out)}
    return pictures | ({"leading": _leading_parts(result, changing)} if changing else {})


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
    if name.startswith("clade from"):
        return f"A clade of {len(members)} in {taxon}", detail
    return f"{taxon} ({name})", detail


def _rows(frame: Any, result: Findings, lineages: dict[str, list[str]]) -> list[dict[str, Any]]:
    rows = frame.reset_index().to_dict("records")
    for row, short in zip(rows, short_names(list(frame.index)), strict=True):
        members = result.members.get(row["part"], [row["part"]])
        row["name"], row["detail"] = _described(short, members, lineages)
    return rows


def _covariates(result: Findings) -> list[dict[str, Any]]:
    """With intervals, all is from the model of all parts. Without, it is the signature's coefficients."""
    names = result.refit.fit.covariate_names or []
    if result.inference is not None and result.inference.covariates is not None:
        return result.inference.covariates.to_frame().loc[names].reset_index().to_dict("records")
    slopes = result.refit.fit.covariate_coef.movedim(-1, 0)
    return [
        {"covariate": name, "slopes": own.reshape(-1).tolist()}
        for name, own in zip(names, slopes, strict=True)
    ]


def _q_value(value: float) -> str:
    return (
        f"{value:.2g}"
        if value >= 0.001
        else f"{value:.0e}".replace("e-0", "e-")
        if value > 1e-99
        else "< 1e-99"
    )


def render(
    result: Findings, facts: dict[str, Any], lineages: dict[str, list[str]], lost: dict[str, str]
) -> str:
    """`lost` are the samples that could not be used, and never reached the analysis."""
    jinja, inputs, outcome = require("jinja2", "The report"), result._inputs, result.fit.outcome
    signature, changing, intervals = _rows(result._signature_frame(), result, lineages), [], []
    if result.associated:
        changing = _rows(result._associations_frame().loc[result.associated[:_LISTED]], result, lineages)
    if result.inference is not None:
        frame = result.inference.to_frame()
        intervals = _rows(
            frame.loc[[name for name in result.selected if name in frame.index]], result, lineages
        )
    environment = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined)
    environment.filters |= {"rounded": rounded, "q_value": _q_value}
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    return template.render(
        result=result,
        facts=facts,
        finding=result._finding({row["part"]: row["name"] for row in (*changing, *signature)}),
        loss_of_samples=large_loss(lost | result.dropped_samples, len(inputs.table)),
        changing=changing,
        n_listed=_LISTED_AT_ONCE,
        signature=signature,
        intervals=intervals,
        covariates=_covariates(result),
        pictures=_pictures(result, changing),
        outcome=outcome,
        model=outcome.model_name
        + " (Huber's loss)" * (hasattr(inputs.loss, "rho") and outcome.has_residuals),
        metric=METRIC_NAMES.get(result.evaluation.metric, result.evaluation.metric),
        n_used=int(result.fit._sizes.count_nonzero()),
        has_prior=result._model_name == PRIOR,
        n_permutations=n_permutations(result.selection._study),
        n_units=inputs.by_sample["groups"].nunique() if "groups" in inputs.by_sample else len(inputs.table),
        has_groups="groups" in inputs.by_sample,
        has_cohorts="cohorts" in inputs.by_sample,
        dropped={"samples": by_reason(facts["dropped_samples"]), "parts": by_reason(facts["dropped_parts"])},
    )
