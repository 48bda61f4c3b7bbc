"""`analyse`: from a raw table and an outcome to findings that hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._support.frames import as_pandas, row_names
from .._support.progress import stages
from ..data.chemistry import is_chemistry
from ..data.preparation import Preparation
from ..designs.tree import Tree
from ..exceptions import DataWarning, UntestableError, noting, quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..inference.associations import Associations, associations
from ..inference.debiasing import Inference, debias
from ..refitting.refit import Refit
from ..resampling.study import Study
from ..selection.clades import trac
from ..selection.stability import stability_selection
from . import design, models
from .findings import LEVEL
from .held_out import HeldOut, choose
from .inputs import Inputs, read_inputs
from .result import Analysis
from .signal import signal_p_value
from .training import Training

# Beyond this, de-biasing would take longer than all the rest.
_MOST_PARTS_FOR_INTERVALS = 600
# From so many cells on, the work takes long enough to be shown from its start.
_LARGE = 500_000
# The folds only score the selection, so in a large study theirs take fewer half-samples.
_LARGE_FOR_FOLDS, _FEWER_SUBSAMPLES = 250_000, 20


@reports_failures_once
def analyse(
    table: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    taxonomy: Any = None,
    loss: Any = None,
    seed: int = 0,
    *,
    cohorts: Any = None,
    min_prevalence: float = 0.1,
    rank: str | int | None = None,
    positive: Any = None,
    offset: Any = None,
    metadata: Any = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    n_subsamples: int = 100,
    threshold: float = 0.7,
    progress: bool | None = None,
) -> Analysis:
    """Find the parts of a raw table (n, p) that change with y (n,), and a signature that predicts it.

    It filters the parts, and tests each with `associations`. It then selects a signature by calibrated
    stability, refits it, scores that whole procedure on held-out samples, tests for any signal, and gives
    intervals where they hold. Where many parts share the signal, few are stable. So penalised fits of all
    parts are scored too, and the best predicts if it is a standard error better. The samples' order plays no
    role.

    Args:
        y: Numbers, labels of two or more classes, counts with ``loss="poisson"``, or a `Survival`.
        covariates: (n, q), numbers or categories.
        groups: (n,) labels, such as subjects, or the name of a column of `metadata`.
        taxonomy: Lineages or a `Tree`. Its clades then compete with the single parts, as in `trac`.
        loss: By default least squares for numbers, a likelihood for classes, and Cox's for times.
        cohorts: (n,) labels of studies, sites or batches, or the name of a column of `metadata`. They are
            adjusted for, y is permuted within them, and each is scored by a model that never saw it.
        min_prevalence: Keep the parts that are present in at least this share of the samples.
        rank: With lineages, sum the parts at this rank, in place of that.
        positive: Of two classes, the one that the model's log-odds are for.
        offset: (n,), for counts.
        metadata: A DataFrame by sample, in which to look for subjects that repeat and for batches.
        categorical, numeric: Names among y and the covariates, to settle how they are taken.
        progress: Whether to say each stage on standard error; by default in long work.
    """
    table, metadata, taxonomy = map(as_pandas, (table, metadata, taxonomy))
    with noting() as notes, stages(progress, np.prod(np.shape(table)) > _LARGE) as tell:
        tell("preparing the table")
        labels = {"groups": groups, "cohorts": cohorts}
        labels = {name: _labels(name, given, metadata, table) for name, given in labels.items()}
        settled = [[names] if isinstance(names, str) else list(names) for names in (categorical, numeric)]
        inputs = read_inputs(
            table, y, loss, positive, *settled, covariates=covariates, offset=offset, **labels
        )
        options = _preparation_options(inputs, min_prevalence, taxonomy, rank)
        rule = Preparation.fit(inputs.table, **options)
        inputs.without(
            (rule.counts(inputs.table).sum(axis=1) == 0).to_numpy(), "none of the parts that were kept"
        )
        design.check_groups(inputs)
        design.check_testable(inputs)
        inputs.pick(order := inputs.own_order())

        X, groups, cohorts = rule._log_ratios(inputs.table), *map(inputs.by_sample.get, labels)
        covariates = inputs.by_sample.get("covariates")
        model = {"loss": inputs.loss, "offset": inputs.by_sample.get("offset")}
        model["covariates"] = models.with_cohorts(covariates, cohorts)
        study = Study(X, inputs.y, model)
        study.refuse_offset()
        if metadata is not None:
            design.warn_of_unused(metadata, inputs, study)
        tell("testing each part")
        changing, why_untested = _associations(rule.counts(inputs.table), inputs, model)

        settings = {"n_subsamples": n_subsamples, "threshold": threshold, "seed": seed}
        select = _selector(taxonomy if rank is None else None, inputs.table, **settings)
        is_large = X.size * study.y[0].numel() > _LARGE_FOR_FOLDS
        in_folds = partial(select, n_subsamples=min(n_subsamples, _FEWER_SUBSAMPLES)) if is_large else select
        with quiet():
            tell("selecting a signature")
            found = select(X, inputs.y, groups=groups, **model)
            selection = getattr(found, "selection", found)
            # A share of the table can look like another unit.
            scores = HeldOut(inputs, study, seed).scores(options | {"unit": rule.unit}, in_folds, tell)
            chosen = choose(scores)
            tell("testing for any signal")
            blocks = None if cohorts is None else study.codes("cohorts", cohorts)
            p_value = signal_p_value(selection._study, study.units(groups), blocks, seed)
            has_signal = p_value <= (
                LEVEL if scores[chosen].error < scores[models.NONE].error else LEVEL / 10
            )
            tell("fitting the model")
            refit = getattr(found, "model", None) or found.refit()
            refit = refit if has_signal else models.without_parts(X, inputs.y, **model)
            is_wide = has_signal and chosen != models.STABLE
            fit = models.candidates(found, X, inputs.y, **model)[chosen]() if is_wide else refit.fit
            inference, why_not = (
                _intervals(X, inputs, model, seed) if has_signal else (None, "there is no signal")
            )
        if cohorts is not None and not scores[chosen].by_cohort:
            warn(
                "The cohorts are adjusted for, but cannot be held out whole: most subjects are in several, "
                "or y varies in only one. So the score is for new samples of these cohorts.",
                DataWarning,
            )

    back = order.argsort()
    inputs.pick(back)
    refit = _refit_in_order(refit, back, covariates)
    fit = models.for_new_cohorts(_in_order(fit, back), covariates) if is_wide else refit.fit
    evaluation = scores[chosen].evaluation
    by_sample = {name: getattr(evaluation, name)[back] for name in ("folds", "out_of_fold", "observed")}
    members = getattr(found, "members", None) or {name: [name] for name in selection.selected_names}
    return Analysis(
        selection=selection,
        refit=refit,
        fit=fit,
        evaluation=replace(evaluation, **by_sample),
        selected_alone=scores[models.STABLE].evaluation.score,
        baseline=scores[models.NONE].evaluation.score,
        p_value=p_value,
        has_signal=has_signal,
        members=members if has_signal else {},
        inference=inference,
        why_no_intervals=why_not,
        preparation=rule,
        warnings=notes,
        _inputs=inputs,
        _min_prevalence=min_prevalence,
        _seed=seed,
        _has_clades=found is not selection,
        associations=changing,
        held_out_by_cohort=scores[chosen].by_cohort,
        _why_untested=why_untested,
        _model_name=chosen,
        _rank=rank,
        _training=Training.of(fit, inputs.table, X.iloc[back], inputs.by_sample.get("covariates")),
    )


def _labels(name: str, given: Any, metadata: Any, table: Any) -> Any:
    if not isinstance(given, str):
        return given
    if metadata is None or given not in metadata:
        raise ValueError(f"{name} names {given!r}, which metadata does not have. Pass the labels.")
    column, ids = metadata[given].rename(index=str), row_names(table)
    return column.reindex(ids) if ids else column


def _preparation_options(inputs: Inputs, min_prevalence: float, taxonomy: Any, rank: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"min_prevalence": min_prevalence}
    if rank is not None:
        if taxonomy is None or isinstance(taxonomy, Tree):
            raise ValueError("rank needs lineages as taxonomy. Pass them, or leave rank out.")
        options |= {"taxonomy": taxonomy, "rank": rank}
    return options | (
        {"pseudocount": "by-part"} if is_chemistry(list(inputs.table.columns)) else {"same_total": True}
    )


def _selector(taxonomy: Any, table: Any, **settings: Any) -> Callable[..., Any]:
    if taxonomy is None:
        return partial(stability_selection, rule="calibrated", prune=True, progress=False, **settings)
    if not isinstance(taxonomy, Tree):
        taxonomy = Tree.from_taxonomy(taxonomy, table.columns)
    elif taxonomy.parts is None and int(taxonomy.is_leaf.sum()) == table.shape[1]:
        taxonomy = Tree(taxonomy._incidence, taxonomy.names, list(table.columns))
    return partial(trac, taxonomy=taxonomy, progress=False, **settings)


def _associations(counts: Any, inputs: Inputs, model: dict[str, Any]) -> tuple[Associations | None, str]:
    y, classes = inputs.y, inputs.classes
    if classes:
        y = y.map(classes.__getitem__).astype("category")
    positive = classes[1] if classes and len(classes) == 2 else None
    try:
        groups = inputs.by_sample.get("groups")
        return associations(counts, y, groups=groups, positive=positive, min_prevalence=0, **model), ""
    except UntestableError as error:
        return None, str(error)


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
