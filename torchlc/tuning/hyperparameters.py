"""Any hyperparameters by gradient, judged on samples that the gradient never sees."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from .._support.inference_mode import for_autograd, make_ordinary
from .._support.progress import progress_bar
from ..exceptions import ConvergenceError, ConvergenceWarning, DataWarning, quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..outcomes.scores import Metric
from ..resampling.folds import Folds
from ..resampling.many import Studies
from ..resampling.study import Study
from .descent import Descent
from .learning import Learned, check_gradient

# Steps without a new least error on the samples that are held out, after which learning stops.
_PATIENCE = 10
# The folds' error has settled if it fell by less than the first share in two windows of steps. It is still
# falling if it fell by more than the second share in one.
_WINDOW = 5
_SETTLED = 5e-4
_FALLING = 0.01


@dataclass
class _Point:
    """What one step saw. `held_out_losses` (n,) sum to `held_out_error`, if the metric is by sample."""

    parameters: list[Tensor]
    lam: float
    error: float
    held_out_error: float
    held_out_losses: Tensor | None


@torch.inference_mode(False)
@torch.enable_grad()
@reports_failures_once
def learn_hyperparameters(
    X: Any,
    y: Any,
    settings: Callable[[], dict[str, Any]],
    parameters: Iterable[Tensor],
    folds: Any = 5,
    *,
    steps: int = 50,
    optimiser: str | None = None,
    learning_rate: float | None = None,
    held_out: float = 0.2,
    groups: Any = None,
    stratify: Any = None,
    metric: str | Metric | None = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Learned:
    """Descend the cross-validated error over any parameters, by its exact gradient and with warm starts.

    Many parameters can fit the folds' noise. So some samples are held out of every gradient. Learning stops
    when their error has not fallen for ten steps, returns the step at which it was least, and warns if that
    is not a standard error below the start. For up to ten numbers under Rprop, the folds' own error decides
    when to stop and which step to return. It also warns if that error was still falling at the last step.

    Args:
        X: (n, p).
        y: (n,), or many outcomes as in `cross_validate`. Their errors are averaged, so give them like units.
            `lam` may then be (K,), and the result's `fit` and `lam` are.
        settings: Returns the arguments of `solve` that depend on the parameters, such as
            ``{"lam": log_lam.exp(), "loss": Huber(1 + raw.exp())}``. They replace those given here, X
            too; a `sample_weight` multiplies the training weights only.
        parameters: Leaf tensors that require grad. They are left at the best point seen.
        folds: A count, or labels (n,). `groups`, `stratify` and `metric` are as in `cross_validate`.
        optimiser: "rprop" or "adam". The default is Rprop for up to ten numbers without a `learning_rate`,
            and Adam otherwise. Both suit parameters on a log scale.
        learning_rate: Rprop's first step, 0.3 by default; or Adam's rate, 0.1 by default.
        held_out: The share of the samples, or groups, to hold out. Of three or more labels of folds, whole
            ones are. With 0 the best point is that of the folds, as a parameter for each sample needs.
        model: The other keyword arguments of `solve`, `lam` among them.
    """
    check_count("steps", steps)
    if not 0 <= held_out <= 0.5:
        raise ValueError(f"held_out must be a share from 0 to 0.5, not {held_out!r}.")
    leaves = list(parameters)
    fixed = {key: model.pop(key) for key in ("lam", "lam_ratio") if key in model}
    if not leaves or not all(
        isinstance(leaf, Tensor) and leaf.is_leaf and leaf.requires_grad for leaf in leaves
    ):
        raise ValueError("parameters must be a list of leaf tensors that require grad.")

    for leaf in leaves:
        make_ordinary(leaf)
    descent = Descent(leaves, optimiser, learning_rate)

    def current() -> dict[str, Any]:
        # A loss or a penalty that `settings` leaves out may still hold parameters, and is read again too.
        changes = {key: model[key] for key in ("loss", "penalty") if key in model} | dict(settings())
        return {"lam": None} | ({} if changes.keys() & {"lam", "lam_ratio"} else fixed) | changes

    studies = Studies(X, y, model | {k: v for k, v in settings().items() if k in ("loss", "penalty")}, names)
    errors = _Errors(studies, folds, held_out, groups, stratify, metric, seed)
    points = _descend(lambda: errors.at(current(), leaves), descent, steps, progress)
    best = points[_best(points, descent)]
    descent.end_at(best.parameters)
    if not math.isfinite(best.error):
        raise ConvergenceError("No point converged in every fold. Raise max_iter in solver.")
    if errors.is_held_out is not None:
        _warn_if_nothing_gained(
            points[0], best, errors.units[errors.is_held_out.cpu().numpy()], errors.is_held_out
        )
    with torch.no_grad():
        fit, study = _fit_of_all_samples(studies, X, current())
    lam: Any = fit.lam if studies.is_many else float(fit.lam)
    history = _history(points, errors.is_held_out is not None, study.X)
    metric_name = errors.splits[0].measure.name
    return Learned(
        lam,
        best.error,
        fit,
        history,
        errors.labels,
        metric_name,
        study,
        best.held_out_error,
        errors.is_held_out,
    )


def _descend(
    evaluate: Callable[[], tuple[Tensor, _Point]], descent: Descent, steps: int, progress: bool | None
) -> list[_Point]:
    points = list[_Point]()
    with progress_bar(steps, progress, "step") as advance:
        for step in range(steps):
            advance(1)
            try:
                error, point = evaluate()
            except (ValueError, ConvergenceError, torch.linalg.LinAlgError) as fault:
                if not step:
                    raise
                if descent.is_rprop:
                    descent.retreat(points[_best(points, descent)].parameters)
                    continue
                warn(
                    f"Step {step} diverged, so the best point before it is returned. Lower learning_rate, or "
                    f"keep the parameters in range. The cause: {fault}",
                    ConvergenceWarning,
                )
                return points
            points.append(point)
            if _is_finished(points, descent):
                return points
            if descent.take_gradient(error) or not descent.is_rprop:
                descent.step()
            else:
                descent.retreat(points[_best(points, descent)].parameters)
    if (fall := _recent_fall(points, descent)) > _FALLING:
        warn(
            f"The error was still falling at the last step, by {fall:.0%} in {_WINDOW} steps. Raise steps. "
            "The parameters are at the best point so far, so a second call goes on from there.",
            ConvergenceWarning,
        )
    return points


def _judged_errors(points: list[_Point], descent: Descent) -> list[float]:
    if descent.trusts_folds or math.isnan(points[0].held_out_error):
        return [point.error for point in points]
    return [point.held_out_error for point in points]


def _best(points: list[_Point], descent: Descent) -> int:
    return int(np.argmin(_judged_errors(points, descent)))


def _recent_fall(points: list[_Point], descent: Descent, window: int = _WINDOW) -> float:
    """The share by which the least error fell in the last steps. It is NaN before there are enough."""
    errors = _judged_errors(points, descent)
    if len(errors) <= window:
        return math.nan
    before = min(errors[:-window])
    return (before - min(errors)) / (abs(before) or 1.0)


def _is_finished(points: list[_Point], descent: Descent) -> bool:
    if descent.trusts_folds:
        return _recent_fall(points, descent, 2 * _WINDOW) < _SETTLED
    has_held_out = not math.isnan(points[0].held_out_error)
    return has_held_out and len(points) - 1 - _best(points, descent) >= _PATIENCE


class _Errors:
    """The folds' error with its gradient, and that of the samples that are held out, from one batch."""

    def __init__(
        self,
        studies: Studies,
        folds: Any,
        held_out: float,
        groups: Any,
        stratify: Any,
        metric: Any,
        seed: int,
    ) -> None:
        self.studies = studies
        self.warm: Fit | None = None
        # All outcomes share their folds, so these are dealt among the samples that any of them has.
        whole = studies.first.changed(sample_weight=sum(study.weight for study in studies.each))
        self.units = whole.units(groups)
        self.is_held_out = _hold_out(whole, folds, held_out, groups, stratify, seed)
        is_seen = True if self.is_held_out is None else ~self.is_held_out
        seen = [study.changed(sample_weight=study.weight * is_seen) for study in (whole, *studies.each)]
        self.labels = Folds(seen[0], folds, groups, stratify, metric, seed).labels
        self.splits = [Folds(study, self.labels, None, None, metric, seed) for study in seen[1:]]
        if len({len(split.train) for split in self.splits}) > 1:
            raise ValueError("y has an outcome with no value in some fold. Leave it out, or use fewer folds.")
        self.checks = []
        weights = torch.stack([split.train for split in self.splits], 1)
        if self.is_held_out is not None:
            self.checks = [Folds(study, self.is_held_out, None, None, metric, seed) for study in studies.each]
            weights = torch.cat([weights, torch.stack([check.train[1] for check in self.checks])[None]])
        # (fits, K, n), without K for a single outcome.
        self.weights = weights if studies.is_many else weights[:, 0]

    def at(self, changes: dict[str, Any], leaves: list[Tensor]) -> tuple[Tensor, _Point]:
        study = self.studies.first
        n_folds = len(self.splits[0].train)
        weights = self.weights * changes.pop("sample_weight", 1.0)
        batch = self.studies.everyone() | {"sample_weight": weights, "warm_start": self.warm}
        fits = study.solve(**batch | changes)
        responses = [own.y for own in self.studies.each]
        offset = changes.get("offset", study.offset)
        with quiet():
            X = for_autograd(changes.get("X", study.X))
            covariates = for_autograd(changes.get("covariates", study.covariates))
            prediction = fits.predict(X, covariates, offset=offset)
        by_outcome = prediction.unbind(1) if self.studies.is_many else [prediction]
        triples = zip(self.splits, by_outcome, responses, strict=True)
        error = torch.stack([split.errors(own[:n_folds], y).sum() for split, own, y in triples]).mean()
        check_gradient(error, self.splits[0])
        has_failed = not fits.converged.all() and bool(study.solver.tol)
        error = error + math.inf if has_failed else error.nan_to_num(math.inf, math.inf)
        self.warm = fits.detach()
        held_out_error, losses = self._held_out([own[n_folds:].detach() for own in by_outcome], responses)
        held_out_error += 0 if error.isfinite() else math.inf
        values = [leaf.detach().clone() for leaf in leaves]
        return error, _Point(values, float(fits.lam.detach().mean()), error.item(), held_out_error, losses)

    @torch.no_grad()
    def _held_out(self, predictions: list[Tensor], responses: list[Tensor]) -> tuple[float, Tensor | None]:
        errors = []
        losses = []
        for check, prediction, y in zip(self.checks, predictions, responses, strict=False):
            errors.append(float(check.errors(prediction, y, slice(1, 2))[0] / check.sizes[1]))
            if check.measure.of_each is not None:
                losses.append(check.measure.of_each(prediction[0], y) * check.test[1] / check.sizes[1])
        return float(np.mean(errors)) if errors else math.nan, torch.stack(losses).mean(0) if losses else None


def _hold_out(study: Study, folds: Any, share: float, groups: Any, stratify: Any, seed: int) -> Tensor | None:
    """(n,), or None where the study has too few samples to spare any."""
    if not share:
        return None
    count = round(1 / share)
    is_counted = (study.weight > 0).cpu().numpy()
    if not isinstance(folds, numbers.Number):
        labels = study.codes("folds", folds)
        groups = labels if len(np.unique(labels[is_counted])) > 2 else None
        stratify = None
    n_units = len(np.unique(study.units(groups)[is_counted]))
    n_needed = folds if isinstance(folds, int) else 2
    count = min(count, n_units)
    if n_units - math.ceil(n_units / count) < n_needed:
        return None
    with quiet():
        return (Folds(study, count, groups, stratify, None, seed + 1).labels == count - 1) & (
            study.weight > 0
        )


def _warn_if_nothing_gained(start: _Point, best: _Point, units: np.ndarray, is_held_out: Tensor) -> None:
    standard_error = 0.0
    if start.held_out_losses is not None and best.held_out_losses is not None:
        gains = (start.held_out_losses - best.held_out_losses)[is_held_out].cpu().numpy()
        by_unit = np.bincount(np.unique(units, return_inverse=True)[1], gains - gains.mean())
        standard_error = float(np.linalg.norm(by_unit))
    if start.held_out_error - best.held_out_error <= standard_error:
        warn(
            f"Learning gained nothing beyond chance: on the {len(units)} samples that no gradient saw, the "
            f"error went from {start.held_out_error:.4g} to {best.held_out_error:.4g} at best. Learn fewer "
            "parameters, or from more samples or outcomes, or keep the values that you started from.",
            DataWarning,
        )


def _history(points: list[_Point], has_held_out: bool, like: Tensor) -> dict[str, Tensor]:
    steps = torch.arange(len(points), device=like.device)
    names = ("lam", "error", "held_out_error")[: 2 + has_held_out]
    columns = {name: like.new_tensor([getattr(point, name) for point in points]) for name in names}
    return {"step": steps, "start": torch.zeros_like(steps), **columns}


def _fit_of_all_samples(studies: Studies, X: Any, changes: dict[str, Any]) -> tuple[Fit, Study]:
    base = studies.first
    levels = {key: changes.pop(key) for key in ("lam", "lam_ratio") if key in changes}
    if studies.is_many:
        batch = studies.everyone()
        batch["sample_weight"] = batch["sample_weight"] * changes.pop("sample_weight", 1.0)
        fit = base.fit(**batch | levels | changes)
        preparation = None if "X" in changes else fit.preparation
        return replace(fit, outcome_names=studies.labels(), preparation=preparation), base
    design = changes.pop("X", X)
    if "sample_weight" in changes:
        changes["sample_weight"] = changes["sample_weight"] * base.weight
    final = {"y": base.y} | base.model | changes | {"on_failure": base.on_failure}
    study = Study(design, final.pop("y"), final, base.names)
    study.covariate_names = base.covariate_names
    study.dtype = base.dtype
    study.levels = base.levels
    return study.fit(**levels), study
