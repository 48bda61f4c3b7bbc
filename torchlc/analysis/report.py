"""The report of one outcome: an HTML page that needs no other file."""

import math
from itertools import chain
from typing import Any

from .. import plot
from ..data.taxonomy import short_names
from ..inference.associations import Associations
from ..inference.associations.cautions import split_cautions
from ..outcomes.pictures import short_label
from ..outcomes.scores import METRIC_NAMES
from .findings import Findings
from .models import PRIOR
from .origin import Origin
from .page import as_png, described, filled, new_figure
from .signal import n_permutations

_PLOTTED = 6
_PLOTS_IN_A_ROW = 3
_IN_A_FOREST = 10
_LISTED = 200
_NAMED_IN_A_SENTENCE = 5
_LISTED_AT_ONCE = 15
_LISTED_WITHOUT_FINDING = 10


def leading_changes(result: Findings) -> Any:
    """The rows of associations.csv for the parts that change, or else for the nearest ones."""
    frame = result._associations_frame().dropna(subset="p_value")
    return frame.head(min(len(result.associated), _LISTED) or _LISTED_WITHOUT_FINDING)


def _tested_values(found: Associations, rows: list[dict[str, Any]]) -> str:
    rows = rows[:_PLOTTED]
    n_columns = min(len(rows), _PLOTS_IN_A_ROW)
    n_rows = math.ceil(len(rows) / _PLOTS_IN_A_ROW)
    figure = new_figure(2.9 * n_columns, 2.6 * n_rows)
    for place, row in enumerate(rows):
        ax = plot.change(found, row["part"], figure.add_subplot(n_rows, n_columns, place + 1))
        ax.set_title(short_label(row["name"]), fontsize=9)
        ax.set_xlabel(ax.get_xlabel(), fontsize=8)
        ax.set_ylabel("" if place % n_columns else ax.get_ylabel(), fontsize=8)
        ax.tick_params(labelsize=8)
        if legend := ax.get_legend():
            # In so small a plot it would cover the data, so all share one.
            legend.remove()
            if not place:
                entries = ax.get_legend_handles_labels()
                figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return as_png(figure)


def _forest(found: Associations, rows: list[dict[str, Any]]) -> str:
    rows = rows[:_IN_A_FOREST]
    n_lines = max(len(found.by_cohort) + 1, len(found.by_class))
    figure = new_figure(8, 1 + len(rows) * (0.17 + 0.07 * min(n_lines, 12)))
    ax = plot.effects(found, figure.subplots(), max_parts=len(rows))
    ax.set_yticks(range(len(rows)), [short_label(row["name"]) for row in rows])
    return as_png(figure)


def _model_pictures(result: Findings) -> dict[str, str]:
    selection = result.selection
    n_bars = max(len(selection.selected), min(20, int((selection.frequency > 0.1).sum())))
    stability = new_figure(6.4, max(2.5, 1 + 0.22 * n_bars))
    held_out = new_figure(6.4, 4.6)
    plot.stability_profile(selection, stability.subplots(), max_parts=20)
    plot.predictions(result.evaluation, held_out.subplots()).set_title("")
    return {"stability": as_png(stability), "held_out": as_png(held_out)}


def _rows(frame: Any, result: Findings, lineages: dict[str, list[str]]) -> list[dict[str, Any]]:
    rows = frame.reset_index().to_dict("records")
    for row, short in zip(rows, short_names(list(frame.index)), strict=True):
        members = result.members.get(row["part"], [row["part"]])
        row["name"], row["detail"] = described(short, members, lineages)
    return rows


def _covariates(result: Findings) -> list[dict[str, Any]]:
    """With intervals, all is from the model of all parts. Without, it is the signature's coefficients."""
    names = result.refit.fit.covariate_names or []
    if result.inference is not None and result.inference.covariates is not None:
        rows = result.inference.covariates.to_frame().loc[names].reset_index().to_dict("records")
    else:
        slopes = result.refit.fit.covariate_coef.movedim(-1, 0)
        rows = [
            {"covariate": name, "slopes": own.reshape(-1).tolist()}
            for name, own in zip(names, slopes, strict=True)
        ]
    separating = result._separation.columns if result._separation else []
    return [row | {"separates": place in separating} for place, row in enumerate(rows)]


def _mark_cautions(rows: list[dict[str, Any]]) -> list[str]:
    """Give each row the numbers of its cautions, as `marks`. Returns those, each once."""
    numbers: dict[str, int] = {}
    for row in rows:
        cautions = [] if row["caution"] == "none" else split_cautions(row["caution"])
        row["marks"] = [numbers.setdefault(caution, len(numbers) + 1) for caution in cautions]
    return list(numbers)


def _of_changes(result: Findings, lineages: dict[str, list[str]]) -> dict[str, Any]:
    if (found := result.associations) is None:
        return {"found": None, "changing": [], "pictures": {}}
    changing = _rows(leading_changes(result), result, lineages)
    pictures = {}
    # Where nothing is shown to change, the words still say which comparison an effect is for.
    directions = dict(zip(found.names, found.directions, strict=True))
    for row in changing:
        row["direction"] = directions[row["part"]]
    if found._tested is not None and (result.associated or found._tested.visits):
        pictures["tested"] = _tested_values(found, changing)
    if not result.associated or found.by_cohort or len(found.by_class) > 1 or found.hazard_ratio is not None:
        pictures["forest"] = _forest(found, changing)
    by_class = {}
    for name, own in found.by_class.items() if len(found.by_class) > 1 else ():
        cautions = [own.cautions.get(part, "none") for part in own.names]
        frame = own.to_frame(each_class=True).assign(direction=own.directions, caution=cautions)
        by_class[name] = _rows(frame.loc[own.associated[:_LISTED]], result, lineages)
    by_sample = result._inputs.by_sample
    known = short_names(list(found._known))
    return {
        "found": found,
        "cautions": _mark_cautions([*changing, *chain.from_iterable(by_class.values())]),
        "known": ", ".join(known)
        if len(known) <= _NAMED_IN_A_SENTENCE
        else f"the {len(known)} reference parts",
        "has_bounds": bool((found.upper.isinf() | found.lower.isinf()).any()),
        "changing": changing,
        "by_class": by_class,
        "pictures": pictures,
        "visits": found._tested and found._tested.visits,
        "n_tested": int(found.p_value.isfinite().sum()),
        "plots_zeros": any(row["prevalence"] < 1 for row in changing[:_PLOTTED]),
        "has_totals": "totals" in by_sample,
    }


def _of_model(result: Findings, lineages: dict[str, list[str]]) -> dict[str, Any]:
    inputs = result._inputs
    outcome = result.fit.outcome
    intervals = []
    signature = _rows(result._signature_frame(), result, lineages)
    for row in signature:
        row["samples"] = (result.rests_on or {}).get(row["part"])
        groups = inputs.by_sample.get("groups")
        row["units"] = row["samples"] if groups is None else list(groups[row["samples"] or []].unique())
    if result.inference is not None:
        frame = result.inference.to_frame()
        intervals = _rows(
            frame.loc[[name for name in result.selected if name in frame.index]], result, lineages
        )
    return {
        "signature": signature,
        "intervals": intervals,
        "covariates": _covariates(result),
        "model_pictures": _model_pictures(result),
        "model": outcome.model_name
        + " (Huber's loss)" * (hasattr(inputs.loss, "rho") and outcome.has_residuals),
        "metric": METRIC_NAMES.get(result.evaluation.metric, result.evaluation.metric),
        "n_used": int(result.fit._sizes.count_nonzero()),
        "has_prior": result._model_name == PRIOR,
        "n_permutations": n_permutations(result.selection._study),
    }


def render(result: Findings, facts: dict[str, Any], origin: Origin) -> str:
    lineages = origin.lineages
    values = _of_changes(result, lineages) | ({} if result.why_no_model else _of_model(result, lineages))
    names = {row["part"]: row["name"] for row in (*values["changing"], *values.get("signature", ()))}
    values |= {"finding": result._finding(names), "outcome": result._inputs.loss._outcome}
    return filled("one.html", result, facts, origin, n_listed=_LISTED_AT_ONCE, **values)
