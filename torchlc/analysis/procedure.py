"""`analyse`: from a raw table and an outcome to findings that hold."""

from functools import partial
from typing import Any

import numpy as np
import torch

from .._support.frames import as_pandas, row_names
from .._support.progress import progress_bar
from ..data.chemistry import is_chemistry
from ..data.preparation import Preparation
from ..designs.tree import Tree
from ..exceptions import noting, quiet
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..fitting.solve import solve
from ..inference.debiasing import Inference, debias
from ..penalties import L1
from ..refitting.refit import refit
from ..resampling.permutation import Permutations, null_tops
from ..selection.clades import trac
from ..selection.evaluation import evaluate
from ..selection.stability import StabilitySelection, stability_selection
from .findings import LEVEL, N_PERMUTATIONS
from .inputs import Inputs, read_inputs, warn_if_subjects_repeat
from .result import Analysis

# Beyond this, de-biasing would take longer than all the rest.
_MOST_PARTS_FOR_INTERVALS = 600
# Not 0, or selected parts that separate the classes would have no finite fit.
_SPARED = 0.2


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
    min_prevalence: float = 0.1,
    rank: str | int | None = None,
    positive: Any = None,
    offset: Any = None,
    metadata: Any = None,
    n_subsamples: int = 100,
    threshold: float = 0.7,
    progress: bool | None = None,
) -> Analysis:
    """Find the parts of a raw table (n, p) that matter for y (n,), and say how well the finding holds.

    It filters the parts, selects by calibrated stability, refits, scores that whole procedure on held-out
    samples, tests for any signal, and gives intervals where they hold. Where many parts share the signal, few
    are stable. So a penalised fit of all parts is scored too, and predicts if it is a standard error better.

    Args:
        y: Numbers, labels of two or more classes, counts with ``loss="poisson"``, or a `Survival`.
        covariates: (n, q), numbers or categories.
        groups: (n,) labels, such as subjects, or the name of a column of `metadata`.
        taxonomy: Lineages or a `Tree`. Its clades then compete with the single parts, as in `trac`.
        loss: By default least squares for numbers, a likelihood for classes, and Cox's for times.
        min_prevalence: Keep the parts that are present in at least this share of the samples.
        rank: With lineages, sum the parts at this rank, in place of that.
        positive: Of two classes, the one that the model's log-odds are for.
        offset: (n,), for counts.
        metadata: A DataFrame by sample, in which to look for subjects that repeat.
    """
    with noting() as notes, progress_bar(4, progress, "step") as advance:
        metadata, taxonomy = as_pandas(metadata), as_pandas(taxonomy)
        if isinstance(groups, str):
            if metadata is None or groups not in metadata:
                raise ValueError(f"groups names {groups!r}, which metadata does not have. Pass the labels.")
            groups, ids = metadata[groups].rename(index=str), row_names(as_pandas(table))
            groups = groups.reindex(ids) if ids else groups
        inputs = read_inputs(table, y, loss, positive, covariates=covariates, groups=groups, offset=offset)
        if metadata is not None and groups is None:
            warn_if_subjects_repeat(metadata, inputs.table.index)
        options = _preparation_options(inputs, min_prevalence, taxonomy, rank)
        rule = Preparation.fit(inputs.table, **options)
        inputs.without(
            (rule.counts(inputs.table).sum(axis=1) == 0).to_numpy(), "none of the parts that were kept"
        )
        X, model = rule.transform(inputs.table), {"loss": inputs.loss, **inputs.by_sample}
        settings: dict[str, Any] = {
            "n_subsamples": n_subsamples,
            "threshold": threshold,
            "prune": True,
            "seed": seed,
            "progress": False,
        }
        select: Any = partial(stability_selection, rule="calibrated", **settings)
        if taxonomy is not None and rank is None:
            select = partial(trac, taxonomy=_as_tree(taxonomy, inputs.table), **settings)
        found = select(X, inputs.y, **model)
        selection = getattr(found, "selection", found)
        advance(1)
        held_out: Any = partial(
            evaluate, inputs.table, inputs.y, prepare=options, n_permutations=0, seed=seed, **model
        )
        in_folds: list[Any] = []

        def select_and_keep(*data: Any, **others: Any) -> Any:
            in_folds.append(select(*data, **others))
            return in_folds[-1]

        with quiet():
            short = held_out(select_and_keep)
            wide = held_out(lambda *data, **others: _with_all_parts(in_folds.pop(0), *data, **others))
            baseline = held_out(_without_parts).score
            is_wide = wide.score > short.score + wide.standard_error
            advance(1)
            p_value, evaluation = _signal_p_value(selection, seed), wide if is_wide else short
            has_signal = p_value <= (LEVEL if evaluation.score > baseline else LEVEL / 10)
            advance(1)
            fitted = getattr(found, "model", None) or found.refit()
            fitted = fitted if has_signal else _without_parts(X, inputs.y, **model)
            fit = _with_all_parts(found, X, inputs.y, **model) if is_wide and has_signal else fitted.fit
            inference, why_not = (
                _intervals(X, inputs, model, seed) if has_signal else (None, "there is no signal")
            )
            advance(1)
    members = getattr(found, "members", None) or {name: [name] for name in selection.selected_names}
    return Analysis(
        selection=selection,
        refit=fitted,
        fit=fit,
        evaluation=evaluation,
        selected_alone=short.score,
        baseline=baseline,
        p_value=p_value,
        has_signal=has_signal,
        members=members if has_signal else {},
        inference=inference,
        why_no_intervals=why_not,
        preparation=rule,
        warnings=list(dict.fromkeys(notes)),
        _inputs=inputs,
        _min_prevalence=min_prevalence,
        _seed=seed,
        _has_clades=found is not selection,
    )


def _preparation_options(inputs: Inputs, min_prevalence: float, taxonomy: Any, rank: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"min_prevalence": min_prevalence}
    if rank is not None:
        if taxonomy is None or isinstance(taxonomy, Tree):
            raise ValueError("rank needs lineages as taxonomy. Pass them, or leave rank out.")
        options |= {"taxonomy": taxonomy, "rank": rank}
    return options | ({"pseudocount": "by-part"} if is_chemistry(list(inputs.table.columns)) else {})


def _as_tree(taxonomy: Any, table: Any) -> Tree:
    if not isinstance(taxonomy, Tree):
        return Tree.from_taxonomy(taxonomy, table.columns)
    is_unnamed = taxonomy.parts is None and int(taxonomy.is_leaf.sum()) == table.shape[1]
    return Tree(taxonomy._incidence, taxonomy.names, list(table.columns)) if is_unnamed else taxonomy


def _with_all_parts(found: Any, X: Any, y: Any, groups: Any = None, **model: Any) -> Fit:
    """The penalised fit at the selection's lambda, scaled to all samples, which spares the selected parts."""
    selection = getattr(found, "selection", found)
    weights = np.where(X.columns.isin(selection.selected_names), _SPARED, 1.0)
    return solve(X, y, selection.lam / 2**0.5, penalty=L1(weights), standardize=True, **model)


def _without_parts(X: Any, y: Any, groups: Any = None, **model: Any) -> Any:
    return refit(X, y, [], ridge=1.0, **model)


@torch.no_grad()
def _signal_p_value(selection: StabilitySelection, seed: int) -> float:
    """A permutation test of the largest standardised score of any log-ratio, which is `lambda_max`."""
    study, plan = selection._study, selection._plan
    assert plan is not None
    null = null_tops(study, *Permutations(study, plan.units, seed).draw(N_PERMUTATIONS))
    return (int((null >= study.critical_lambdas() * (1 - 1e-9)).sum()) + 1) / (N_PERMUTATIONS + 1)


def _intervals(X: Any, inputs: Inputs, model: dict[str, Any], seed: int) -> tuple[Inference | None, str]:
    n_units = len(np.unique(model["groups"].astype(str))) if "groups" in model else len(X)
    if not inputs.loss._has_inference:
        return None, "the method has none for this loss"
    if X.shape[1] > min(len(X), _MOST_PARTS_FOR_INTERVALS):
        return None, f"they do not hold, or take too long, with {X.shape[1]:,} parts in {len(X):,} samples"
    if n_units < 30:
        return None, f"they do not hold with {n_units} independent samples or groups"
    return debias(X, inputs.y, seed=seed, progress=False, **model), ""
