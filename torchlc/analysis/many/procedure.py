"""`analyse_many`: from a raw table and many outcomes to those that it predicts, and the parts behind them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._support.checks import check_count, on_host
from ..._support.frames import as_pandas, listing, row_names
from ..._support.host import on_the_host
from ..._support.progress import stages
from ...data.preparation import Preparation
from ...exceptions import DataWarning, UntestableError, noting, quiet, resampling, warn
from ...fitting.failures import reports_failures_once
from ...fitting.fit import Fit
from ...inference.associations.depth import warn_of_few_reads
from ...inference.tails import adjusted
from ...resampling.study import Study
from .. import design, models
from ..findings import LEVEL
from ..held_out import HeldOut
from ..inputs import Inputs, encode_others, labelled, read_inputs, with_names
from ..procedure import as_list, labels_in, preparation_options, prepared, rare_clades
from ..training import Training
from . import parts, scores
from .outcomes import LEAST_SUBJECTS, Scale, beyond, failed_samples, normal_scores, read_outcomes, slopes_on
from .result import ManyAnalysis
from .ridge import SharedRidge

# From so many pairs of a part and an outcome on, the work is shown from its start.
_LARGE = 50_000
# An outcome's predictions are stretched by a factor that the held-out samples choose, within these bounds.
_STRETCH = (0.1, 4.0)


@on_the_host
@reports_failures_once
@torch.inference_mode(False)
@torch.no_grad()
def analyse_many(
    table: Any,
    Y: Any,
    covariates: Any = None,
    groups: Any = None,
    progress: bool | None = None,
    *,
    cohorts: Any = None,
    seed: int = 0,
    min_prevalence: float = 0.1,
    min_depth: float = 0,
    taxonomy: Any = None,
    rank: str | int | None = None,
    metadata: Any = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> ManyAnalysis:
    """Find which of K outcomes a raw table (n, p) predicts, and the parts that go with each.

    Each outcome gets a zero-sum ridge on ``log(share + floor)``. All share six hyperparameters, which are
    learned by the gradient of the error on left-out subjects. That whole procedure is scored on held-out
    subjects, or cohorts. The samples' order plays no role.

    Args:
        Y: A frame with a column for each outcome, or an array (K, n). It may have gaps. Skewed amounts are
            taken in logs, and the result says how each was taken.
        covariates, groups, progress: As in `analyse`, and likewise the others.
        taxonomy: Lineages, for `rank`.
    """
    check_count("seed", seed, 0)
    if taxonomy is not None and rank is None:
        raise ValueError("taxonomy serves to sum the parts at a rank here. Pass rank too, or leave it out.")
    table, metadata, taxonomy = map(as_pandas, (on_host(table), metadata, taxonomy))
    with noting() as notes:
        ids = row_names(table)
        table = with_names(table)
        numeric = as_list(numeric)
        Y, others = (labelled("Y", own, ids, table.index) for own in read_outcomes(Y, table.index, numeric))
        numeric = [name for name in numeric if name not in Y or name in getattr(covariates, "columns", ())]
        given = {"groups": groups, "cohorts": cohorts}
        given = {name: labels_in(metadata, name, values, ids) for name, values in given.items()}
        given = {
            name: labelled(name, on_host(values), ids, table.index)
            for name, values in (given | {"covariates": covariates}).items()
        }
        has_any = Y.count(axis=1).where(lambda count: count > 0).rename("any outcome") * 0.0
        inputs = read_inputs(table, has_any, None, as_list(categorical), numeric, min_depth, **given)
        inputs.without(failed_samples(Y.loc[inputs.table.index]), "a failed measurement of the outcomes")
        options = preparation_options(inputs, min_prevalence, taxonomy, rank)
        rule = prepared(inputs, options)
        encode_others(inputs)
        inputs.pick(order := inputs.own_order())
        Y = Y.loc[inputs.table.index]
        with stages(progress, table.shape[1] * Y.shape[1] > _LARGE) as tell:
            tell(f"preparing {Y.shape[1]} outcomes")
            scales, standardised = _taken(Y, inputs)
            inputs.y = _leading_direction(standardised)
            inputs.target = "the outcomes"
            with quiet():
                study = Study(rule._log_ratios(inputs.table), inputs.y, models.arguments(inputs))
            design.warn_of_unused(_beside(metadata, others), inputs, study)
            design.warn_of_pairs(inputs)
            warn_of_few_reads(inputs.table.to_numpy(), list(inputs.table.index))
            with quiet(), resampling():
                folds = HeldOut(inputs, study, seed)
                found = _findings(folds, standardised, rule, options | {"unit": rule.unit}, tell)
            folds.warn_of_mixed_cohorts()
            _warn_of_unscored(found["_scores"])
            _warn_of_depth(inputs.table.to_numpy(), standardised[list(found["signatures"])], folds)

    inputs.pick(order.argsort())
    found["held_out"] = found["held_out"].loc[inputs.table.index]
    return ManyAnalysis(
        warnings=notes,
        _scales=scales,
        _inputs=inputs,
        _min_prevalence=min_prevalence,
        _seed=seed,
        _rank=rank,
        _rare_clades=rare_clades(rule, taxonomy, rank),
        _by_cohorts=bool(folds.cohorts),
        **found,
    )


def _taken(Y: Any, inputs: Inputs) -> tuple[dict[str, Scale], Any]:
    """Each outcome's scale, and on it those that can be used."""
    units = np.unique(inputs.by_sample.get("groups", inputs.table.index), return_inverse=True)[1]
    if units.max() + 1 < LEAST_SUBJECTS:
        raise UntestableError(
            f"The study has {units.max() + 1} independent samples or groups, and scoring on held-out ones "
            f"takes {LEAST_SUBJECTS}. If the groups are studies or sites, pass them as cohorts=."
        )
    scales = {name: Scale.of(column.to_numpy(), units) for name, column in Y.items()}
    usable = {name: scale.standardised(Y[name].to_numpy()) for name, scale in scales.items() if scale.spread}
    if not usable:
        name, scale = next(iter(scales.items()))
        raise UntestableError(f"Y has no outcome that can be used. {name!r}, for one, is {scale.how}.")
    if unused := [name for name in scales if name not in usable]:
        warn(
            f"{len(unused)} of the {len(scales)} outcomes have too few values that differ, and are predicted "
            f"by their usual value alone: {listing(unused)}.",
            DataWarning,
        )
    return scales, type(Y)(usable, Y.index)


def _beside(metadata: Any, others: Any) -> Any:
    """All that describes the samples. A file of outcomes may hold the subjects' ids too."""
    if metadata is None:
        return others
    own = others.drop(columns=metadata.columns, errors="ignore")
    return metadata.rename(index=str).join(own)


def _free(folds: HeldOut) -> np.ndarray:
    """(n, q), the intercept and the covariates."""
    ones = np.ones((len(folds.units), 1))
    covariates = folds.study.covariates
    return ones if covariates is None else np.c_[ones, covariates]


def _warn_of_depth(counts: np.ndarray, Y: Any, folds: HeldOut) -> None:
    if deep := list(Y.columns[scores.follows_depth(counts, Y.to_numpy(), _free(folds), folds.units)]):
        warn(
            f"{len(deep)} of the predicted outcomes follow the samples' sequencing depth: {listing(deep)}. "
            "Depth decides which counts are 0, so the table can predict them by that alone. Pass "
            "covariates=torchlc.log_depth(counts).",
            DataWarning,
        )


def _warn_of_unscored(scored: Any) -> None:
    if unscored := list(scored.index[scored["score"].isna()]):
        warn(
            f"{len(unscored)} of the outcomes get no score, since nearly all their values lie in one "
            f"held-out cohort or fold: {listing(unscored)}. Analyse them apart, without cohorts.",
            DataWarning,
        )


def _leading_direction(Y: Any) -> Any:
    """The outcomes as one number, in which to look for subjects and batches."""
    leading = np.linalg.svd(np.nan_to_num(normal_scores(Y.to_numpy())), full_matrices=False)[0][:, 0]
    return Y.iloc[:, 0].isna().rename("the outcomes") * 0.0 + leading


def _findings(
    folds: HeldOut, Y: Any, rule: Preparation, prepare: dict[str, Any], tell: Any
) -> dict[str, Any]:
    inputs = folds.inputs
    units = folds.units
    values = Y.to_numpy()
    free = _free(folds)
    predicted = scores.predict_held_out(folds, values, free, prepare, tell)
    columns = scores.scored(predicted, values, free, folds)
    columns["q_value"] = adjusted(torch.from_numpy(columns["p_value"])).numpy()
    is_predictable = (columns["q_value"] < LEVEL) & (columns["score"] > 0)

    tell("fitting the model")
    counts = rule.counts(inputs.table)
    ridge = SharedRidge(counts.to_numpy(), values, free)
    ridge.learn(units)
    rule = replace(rule, floors=ridge.log_shares.floor.tolist())
    X = rule._log_ratios(inputs.table)
    covariates = inputs.by_sample.get("covariates")
    # The covariates' share is taken from both sides, so that the factor is that of the parts.
    scorable = values + 0 * predicted.terms
    observed = beyond(free, scorable)
    terms = beyond(free, predicted.terms + 0 * values)
    # One more sample's worth of evidence, for a factor of 1, keeps a weak outcome's from swinging.
    stretch = ((np.nansum(terms * observed, 0) + 1) / (np.nansum(terms**2, 0) + 1)).clip(*_STRETCH)
    fit = _fit_of_outcomes(ridge, stretch, X, Y, free, covariates)
    pairs, effects = parts.pairs(counts, Y, free, units, prepare["min_prevalence"], folds.seed, tell)
    tell("choosing the signatures")
    held_out = values - observed + stretch * terms
    return {
        "pairs": pairs,
        "signatures": parts.signatures(X, Y.loc[:, is_predictable], free),
        "hyperparameters": ridge.hyperparameters(),
        "held_out": type(Y)(held_out, Y.index, Y.columns),
        "fit": replace(fit, preparation=rule),
        "preparation": rule,
        "_scores": type(Y)(columns, Y.columns),
        "_effects": effects.astype(np.float32),
        "_training": Training.of(replace(fit, preparation=rule), inputs.table, X, covariates),
    }


def _fit_of_outcomes(
    ridge: SharedRidge, stretch: np.ndarray, X: Any, Y: Any, free: np.ndarray, covariates: Any
) -> Fit:
    """A batch (K,) for prediction. Each is a sum of the ridge's fits, so what describes one solve is left
    empty."""
    fits = ridge.fits()
    coef = ridge.outcomes(fits.coef.mT) * torch.from_numpy(stretch)
    slopes = torch.from_numpy(slopes_on(free, Y.to_numpy() - X.to_numpy() @ coef.numpy()))
    names = [] if covariates is None else list(map(str, covariates.columns))
    unknown = torch.full_like(slopes[0], torch.nan)
    each = fits[0, [0] * len(unknown)]
    return replace(
        each,
        coef=coef.T.contiguous(),
        intercept=slopes[0].clone(),
        covariate_coef=slopes[1 : 1 + len(names)].T.contiguous(),
        converged=fits.converged.all().repeat(len(unknown)),
        residual=fits.residual.max().repeat(len(unknown)),
        lam=unknown,
        objective=unknown,
        names=list(X.columns),
        covariate_names=names or None,
        outcome_names=list(Y.columns),
        **{
            name: getattr(each, name)[:, :0].clone()
            for name in ("outliers", "mean_shift", "score", "_restart")
        },
    )
