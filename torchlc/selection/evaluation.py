"""The held-out performance of a whole procedure, and the test for any signal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from .._support.frames import as_pandas, is_frame
from .._support.progress import progress_bar
from ..data.preparation import Preparation, as_table
from ..exceptions import quiet
from ..fitting.failures import reports_failures_once
from ..outcomes.scores import METRIC_NAMES, Metric
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.folds import Folds
from ..resampling.held_out import out_of_fold
from ..resampling.permutation import Permutations
from ..resampling.report import Report
from ..resampling.study import Study
from .stability import stability_selection

# The permutations stop when so many have done as well as the data (Besag and Clifford 1991).
_ENOUGH_TIES = 5
_BY_SAMPLE = ("covariates", "sample_weight", "scale_groups", "offset")


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Report):
    """How a procedure predicts samples that had no part in any of its choices.

    Attributes:
        score: The metric over all folds, and `standard_error` its error from their spread.
        fold_scores: (K,).
        folds: (n,), each sample's fold.
        out_of_fold: (n,), each sample's prediction by the run that held it out, with its offset; NaN at a
            weight of 0.
        observed: (n,). Classes have probabilities (n, K), counts their offsets, and times their events.
        p_value: For "the parts add nothing to the covariates"; NaN without permutations.
        null_scores: The scores of the permutations that were run.
    """

    metric: str
    score: float
    standard_error: float
    fold_scores: Tensor
    folds: Tensor
    out_of_fold: Tensor
    observed: Tensor
    p_value: float
    null_scores: Tensor
    _kind: str
    _levels: list[Any] | None = None
    # Earlier releases left the offset of counts out of `out_of_fold`.
    _has_exposure: bool = False

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "fold", range(len(self.fold_scores)), {self.metric: self.fold_scores}

    def summary(self) -> str:
        name = METRIC_NAMES.get(self.metric, self.metric)
        lines = [
            f"Held-out {name} {self.score + 0.0:.3g} ± {self.standard_error:.2g}, in "
            f"{len(self.fold_scores)} folds"
        ]
        if count := len(self.null_scores):
            verdict = "The parts carry a signal" if self.p_value <= 0.05 else "No signal is shown"
            verdict = (
                "Too few permutations to tell"
                if (self.p_value * (count + 1) < 1.5 and count < 19)
                else verdict
            )
            lines.append(
                f"{verdict}: p = {self.p_value:.2g} from {count} permutations, whose mean {name} is "
                f"{float(self.null_scores.mean()):.3g}"
            )
        return "\n".join(lines)


@reports_failures_once
def evaluate(
    X: Any,
    y: Any,
    procedure: Callable[..., Any] | None = None,
    *,
    prepare: dict[str, Any] | None = None,
    folds: Any = 5,
    groups: Any = None,
    metric: str | Metric | None = None,
    n_permutations: int = 99,
    seed: int = 0,
    progress: bool | None = None,
    **model: Any,
) -> Evaluation:
    """Run a whole procedure on each training part of X (n, p) and y (n,), and score it on the rest.

    The same is then done on permutations of y, as in `null_lambda`. They stop early once five have done as
    well as the data, which keeps the p-value valid.

    Args:
        procedure: ``procedure(X, y, **model)``, with `groups` among them if there are any, returns something
            with ``predict(X_new, covariates)``. `cross_validate` is one. The default is calibrated stability
            selection with its refit.
        prepare: The options of `torchlc.prepare`. X is then a raw table, and is prepared within each fold.
        folds, groups, metric: As in `cross_validate`. The default metric is "r2", "auc" or "c-index".
        n_permutations: The most that are run; 0 for no test.
        model: The keyword arguments of `solve`.
    """
    check_count("n_permutations", n_permutations, 0)
    fit: Any = procedure or partial(stability_selection, rule="calibrated", seed=seed, progress=False)
    if not callable(fit):
        raise TypeError(f"procedure must be a function such as torchlc.cross_validate, not {procedure!r}.")
    X = as_pandas(X) if prepare is None else as_table(X)
    whole = None if prepare is None else Preparation.fit(X, **prepare)
    study = Study(X if whole is None else whole.transform(X), y, model)
    # A part of the table can look like another unit.
    prepare = None if whole is None else {**(prepare or {}), "unit": whole.unit}
    units = study.units(groups)
    metric = metric or study.outcome.usual_metric
    warn_if_depth_confounds(study, units)
    own_keys = [key for key in _BY_SAMPLE if key != "sample_weight" or key in model]
    shared = {key: value for key, value in model.items() if key not in _BY_SAMPLE}

    def run(case: Study) -> tuple[Folds, Tensor, Tensor]:
        by_sample = {key: value for key, value in case.model.items() if key in own_keys and value is not None}
        if groups is not None:
            by_sample["groups"] = torch.as_tensor(units, device=study.X.device)

        def predict(train: np.ndarray, test: np.ndarray) -> dict[str, Tensor]:
            X_train, X_test = _split(X, study, prepare, train, test)
            fitted = fit(
                X_train, case.y[train], **shared, **{key: value[train] for key, value in by_sample.items()}
            )
            found = fitted.predict(X_test, None if study.covariates is None else study.covariates[test])
            return {"prediction": torch.as_tensor(found).to(study.X)}

        split = Folds(case, folds, groups, None, metric, seed)
        masks = zip((split.train > 0).cpu().numpy(), (split.test > 0).cpu().numpy(), strict=True)
        prediction = out_of_fold([list(masks)], predict)["prediction"][0]
        if case.offset is not None:
            prediction += case.offset
        in_each_fold = prediction.nan_to_num(0.0).expand(len(split.test), *prediction.shape)
        return split, prediction, split.errors(in_each_fold, case.y)

    split, prediction, shares = run(study)
    error, spread, fold_errors = split.pooled(shares)
    permutations = Permutations(study, units, seed)
    null = error.new_zeros(0)
    n_ties = 0
    with progress_bar(n_permutations, progress, "permutation") as advance:
        while len(null) < n_permutations and n_ties < _ENOUGH_TIES:
            permuted = study.changed(**permutations.draw(1).at(0).arguments())
            _, _, null_shares = run(permuted)
            null = torch.cat([null, null_shares.sum()[None]])
            n_ties += bool(null[-1] <= error + 1e-12 * error.abs())
            advance(1)
    p_value = n_ties / len(null) if n_ties == _ENOUGH_TIES else (n_ties + 1) / (len(null) + 1)
    score, fold_scores, null = (1 - t if split.measure.is_score else t for t in (error, fold_errors, null))
    return Evaluation(
        split.measure.name,
        float(score),
        float(spread),
        fold_scores.to(study.dtype),
        split.labels,
        prediction.to(study.dtype),
        study.observed.to(study.dtype),
        p_value if len(null) else math.nan,
        null.to(study.dtype),
        study.outcome.kind,
        study.levels,
        _has_exposure=True,
    )


def _split(X: Any, study: Study, prepare: dict[str, Any] | None, *masks: np.ndarray) -> list[Any]:
    """The log-ratios of the training samples and of the held-out ones."""
    if not is_frame(X):
        return [study.X[mask] for mask in masks]
    tables = [X.iloc[np.flatnonzero(mask)] for mask in masks]
    if prepare is None:
        return tables
    with quiet():
        return list(map(Preparation.fit(tables[0], **prepare)._log_ratios, tables))
