"""The files of an analysis of many outcomes, and its report."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from ..._support.optional import require
from ...data.taxonomy import short_names
from ...outcomes.pictures import short_label
from ..folder import FORMAT_VERSION
from ..origin import Origin
from ..output import as_records, common_facts, write_all
from ..page import as_png, described, filled, new_figure

_IN_THE_MAP = 40
_LISTED = 500
_LISTED_AT_ONCE = 20


def write_output(result: Any, folder: str | os.PathLike[str], origin: Origin | None = None) -> None:
    origin = origin or Origin()
    ranked = result._ranked()
    facts = {
        "version": FORMAT_VERSION,
        "finding": result.finding(),
        "predictable": result.predictable,
        "n_pairs": len(result.pairs),
        "outcomes": as_records(result.to_frame()),
        "signatures": result.signatures,
        "hyperparameters": result.hyperparameters,
        "scales": {name: asdict(scale) for name, scale in result._scales.items()},
        **common_facts(result, origin),
    }
    parts = result.preparation.parts
    shown = {
        part: described(name, [part], origin.lineages)[0]
        for part, name in zip(parts, short_names(parts), strict=True)
    }
    ranked["signature"] = [_in_words(result.signatures.get(name, {}), shown) for name in ranked.index]
    listed = ranked.loc[result.predictable[:_LISTED]] if result.predictable else ranked.dropna().head(10)
    is_logged = [result._scales[name].shift is not None for name in listed.index]
    page = filled(
        "many.html",
        result,
        facts,
        origin,
        rows=listed.assign(is_logged=is_logged).reset_index().to_dict("records"),
        pairs=result.pairs.head(_LISTED_AT_ONCE).to_dict("records"),
        shown=shown,
        n_listed=_LISTED_AT_ONCE,
        ranking=ranking(ranked.dropna(), result.predictable),
        heat_map=_heat_map(result, shown) if len(result.pairs) else None,
    )
    tables = {"outcomes.csv": ranked, "pairs.csv": result.pairs.set_index("part")}
    write_all(folder, facts, page, tables, result.fit)


def _in_words(signature: dict[str, float], shown: dict[str, str]) -> str:
    sides = [[shown[part] for part, slope in signature.items() if sign * slope > 0] for sign in (1, -1)]
    return " over ".join(", ".join(side) for side in sides) if signature else "none"


def ranking(ranked: Any, predictable: list[str]) -> str:
    """The picture of the columns `score` and `error`, with the `predictable` outcomes in blue."""
    figure = new_figure(8, 2.8)
    ax = figure.subplots()
    places = np.arange(1, len(ranked) + 1)
    colours = np.where(ranked.index.isin(predictable), "C0", "0.6").tolist()
    ax.vlines(
        places, ranked["score"] - ranked["error"], ranked["score"] + ranked["error"], colours, alpha=0.3
    )
    ax.scatter(places, ranked["score"], 6, colours)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Outcomes, from the best", ylabel="Held-out correlation")
    return as_png(figure)


def _clustered(values: np.ndarray) -> np.ndarray:
    """An order of the rows in which like ones are neighbours."""
    if len(values) < 3:
        return np.arange(len(values))
    hierarchy = require("scipy.cluster.hierarchy", "The report's heat map")
    return hierarchy.leaves_list(hierarchy.linkage(np.nan_to_num(values), "ward", optimal_ordering=True))


def _heat_map(result: Any, shown: dict[str, str]) -> str:
    """Of the parts and the outcomes with the most pairs."""
    pairs = result.pairs
    parts = pairs["part"].value_counts(sort=False).nlargest(_IN_THE_MAP).index
    outcomes = (
        pairs["outcome"][pairs["part"].isin(parts)].value_counts(sort=False).nlargest(_IN_THE_MAP).index
    )
    effects = type(pairs)(result._effects, result._scores.index, result.preparation.parts).loc[
        outcomes, parts
    ]
    effects = effects.iloc[_clustered(effects.to_numpy()), _clustered(effects.to_numpy().T)]

    figure = new_figure(3.8 + 0.14 * max(len(parts), 6), 2.3 + 0.14 * max(len(outcomes), 6))
    ax = figure.subplots()
    reach = np.nanquantile(effects.abs(), 0.98)
    image = ax.imshow(effects, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    named = pairs[pairs["part"].isin(parts) & pairs["outcome"].isin(outcomes)]
    ax.scatter(
        effects.columns.get_indexer(named["part"]), effects.index.get_indexer(named["outcome"]), 3, "black"
    )
    ax.set_xticks(
        range(len(parts)), [short_label(shown[part]) for part in effects.columns], rotation=90, fontsize=7
    )
    ax.set_yticks(range(len(outcomes)), list(map(short_label, effects.index)), fontsize=7)
    figure.colorbar(image, shrink=0.5, label="Effect")
    return as_png(figure)
