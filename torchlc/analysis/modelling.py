"""The model of an analysis: its signature, its held-out score, and what it rests on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..designs.tree import Tree
from ..exceptions import DataWarning, quiet, resampling, warn
from ..fitting.fit import Fit
from ..inference.debiasing import Inference, debias
from ..inference.separation import Separation, find_separation, in_words
from ..refitting.refit import Refit
from ..resampling.study import Study
from ..selection.clades import trac
from ..selection.influence import influence_in
from ..selection.stability import stability_selection
from . import models
from .findings import LEVEL
from .held_out import HeldOut, choose
from .inputs import Inputs
from .signal import flips_signs, signal_p_value
from .training import Training

# Beyond this, de-biasing would take longer than all the rest.
_MOST_PARTS_FOR_INTERVALS = 600
# The folds only score the selection, so in a large study theirs take fewer half-samples.
_LARGE_FOR_FOLDS = 250_000
_FEWER_SUBSAMPLES = 20
# The search for influential samples refits so many cells at most, but tries to drop at least so many units.
_CELLS_FOR_INFLUENCE = 100_000_000
_LEAST_TRIED = 8


def without_model(why: str) -> dict[str, Any]:
    """The model's fields of an `Analysis` that has none."""
    nothing = dict.fromkeys(("selection", "refit", "fit", "evaluation", "inference"))
    unknown = dict.fromkeys(("selected_alone", "baseline", "p_value"), float("nan"))
    reasons = {"why_no_model": why, "why_no_intervals": "there is no model"}
    return {**nothing, **unknown, **reasons, "has_signal": False, "members": {}, "_has_clades": False}


def with_model(
    inputs: Inputs,
    X: Any,
    study: Study,
    prepare: dict[str, Any],
    select: "partial[Any]",
    back: np.ndarray,
    tell: Callable[[str], None],
) -> dict[str, Any]:
    """The model's fields of an `Analysis`, with the samples at the positions `back`.

    `prepare` are the options of the `Preparation` behind X, and `select` is from `selector`.
    """
    groups, cohorts, covariates = map(inputs.by_sample.get, ("groups", "cohorts", "covariates"))
    model = models.arguments(inputs)
    seed = select.keywords["seed"]
    in_folds = select
    if X.size * study.y[0].numel() > _LARGE_FOR_FOLDS:
        in_folds = partial(select, n_subsamples=min(select.keywords["n_subsamples"], _FEWER_SUBSAMPLES))
    with quiet():
        tell("selecting a signature")
        found = select(X, inputs.y, groups=groups, **model)
        selection = getattr(found, "selection", found)
        folds = HeldOut(inputs, study, seed)
        scores = folds.scores(prepare, in_folds, tell)
        chosen = choose(scores)
        tell("testing for any signal")
        blocks = None if cohorts is None else study.codes("cohorts", cohorts)
        p_value = signal_p_value(selection._study, study.units(groups), blocks, seed)
        has_signal = p_value <= (LEVEL if scores[chosen].error < scores[models.NONE].error else LEVEL / 10)
        tell("fitting the model")
        refit = getattr(found, "model", None) or found.refit()
        refit = refit if has_signal else models.without_parts(X, inputs.y, **model)
        is_wide = has_signal and chosen != models.STABLE
        fit = models.candidates(found, X, inputs.y, **model)[chosen]() if is_wide else refit.fit
        inference, why_not = (
            _intervals(X, inputs, model, seed) if has_signal else (None, "there is no signal")
        )
        members = getattr(found, "members", None) or {name: [name] for name in selection.selected_names}
        members = members if has_signal else {}
        influence = _influence(selection, list(members), study.units(groups), list(X.index))
    folds.warn_of_mixed_cohorts()

    refit = _refit_in_order(refit, back, covariates)
    fit = models.for_new_cohorts(_in_order(fit, back), covariates) if is_wide else refit.fit
    evaluation = scores[chosen].evaluation
    by_sample = {name: getattr(evaluation, name)[back] for name in ("folds", "out_of_fold", "observed")}
    return influence | {
        "selection": selection,
        "refit": refit,
        "fit": fit,
        "evaluation": replace(evaluation, **by_sample),
        "selected_alone": scores[models.STABLE].evaluation.score,
        "baseline": scores[models.NONE].evaluation.score,
        "p_value": p_value,
        "has_signal": has_signal,
        "members": members,
        "inference": inference,
        "why_no_intervals": why_not,
        "held_out_by_cohort": scores[chosen].by_cohort,
        "_has_clades": found is not selection,
        "_model_name": chosen,
        "_flips_signs": flips_signs(selection._study, study.units(groups)),
        "_separation": _separation(study, covariates),
        "_training": Training.of(fit, inputs.table, X, covariates),
    }


def _separation(study: Study, covariates: Any) -> Separation | None:
    """By the covariates that the saved model needs, and so not by the cohorts."""
    if covariates is None:
        return None
    values = covariates.to_numpy(float)
    found = find_separation(study, torch.tensor(values))
    if found is not None:
        warn(
            f"{in_words(found, list(map(str, covariates.columns)), values)} Predictions that rest on it are "
            "flagged. Merge its rare categories, or leave it out.",
            DataWarning,
        )
    return found


def _influence(selection: Any, names: list[str], units: np.ndarray, ids: list[str]) -> dict[str, Any]:
    if not names:
        return {}
    study = selection._study
    half = len(set(units)) // 2
    most = min(half, max(_LEAST_TRIED, _CELLS_FOR_INFLUENCE // (study.X.numel() * len(names))))
    with resampling():
        found = influence_in(study, selection.lam / 2**0.5, units, names, most)
    rests_on: dict[str, list[str] | None] = {name: [] for name in names}
    for name in found.names:
        rows = found.samples(name)
        rests_on[name] = None if rows is None else [ids[row] for row in rows.tolist()]
    return {"rests_on": rests_on, "_most_dropped": most}


def selector(taxonomy: Any, table: Any, **settings: Any) -> "partial[Any]":
    if taxonomy is None:
        return partial(stability_selection, rule="calibrated", prune=True, progress=False, **settings)
    if not isinstance(taxonomy, Tree):
        taxonomy = Tree.from_taxonomy(taxonomy, table.columns)
    elif taxonomy.parts is None and int(taxonomy.is_leaf.sum()) == table.shape[1]:
        taxonomy = Tree(taxonomy._incidence, taxonomy.names, list(table.columns))
    return partial(trac, taxonomy=taxonomy, progress=False, **settings)


def _intervals(X: Any, inputs: Inputs, model: dict[str, Any], seed: int) -> tuple[Inference | None, str]:
    groups = inputs.by_sample.get("groups")
    n_units = len(X) if groups is None else groups.nunique()
    if not inputs.loss._has_inference:
        return None, "the method has none for this loss"
    if X.shape[1] > min(len(X), _MOST_PARTS_FOR_INTERVALS):
        return None, f"they do not hold, or take too long, with {X.shape[1]:,} parts in {len(X):,} samples"
    if n_units < 30:
        return None, f"they do not hold with {n_units} independent samples or groups"
    inference = debias(X, inputs.y, groups=groups, seed=seed, progress=False, **model)
    if not inference.p_value.isfinite().any():
        return None, next(iter((inference.reasons or {}).values()))
    return inference, ""


def _in_order(fit: Fit, rows: np.ndarray) -> Fit:
    """With its samples at these positions."""
    by_sample = {name: getattr(fit, name)[rows] for name in ("outliers", "mean_shift", "score")}
    return replace(fit, _restart=torch.zeros(0, dtype=fit.coef.dtype), **by_sample)


def _refit_in_order(refit: Refit, rows: np.ndarray, covariates: Any) -> Refit:
    by_sample = {name: getattr(refit, name)[rows] for name in ("observed", "predicted", "outliers")}
    ids = refit._sample_ids and [refit._sample_ids[row] for row in rows]
    fit = models.for_new_cohorts(_in_order(refit.fit, rows), covariates)
    return replace(refit, fit=fit, _sample_ids=ids, **by_sample)
