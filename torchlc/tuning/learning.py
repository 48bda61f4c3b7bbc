"""Hyperparameters by the gradient of the cross-validated error."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count, check_positive
from .._support.progress import progress_bar
from ..exceptions import ConvergenceError, ConvergenceWarning, quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..outcomes.scores import Metric
from ..resampling.folds import Folds
from ..resampling.study import Study
from .critical import lambda_range
from .validation import Chosen

_DEFAULT_RATIO = 1e-3
# A start stops when its moves in log lambda are this small.
_RESOLUTION = 2e-3
# After this many steps, a start goes on only if its slope says that it could still win.
_GRACE_STEPS = 2


@dataclass(frozen=True, repr=False, eq=False)
class Learned(Chosen):
    """The best point seen.

    Attributes:
        lam: Its lambda, and `error` its cross-validated error. Having been minimised, that is optimistic.
        fit: The fit of all samples there.
        history: Every point tried, as columns: "step", "start", "lam" and "error".
        folds: (n,), each sample's fold.
    """

    lam: float
    error: float
    fit: Fit
    history: dict[str, Tensor]
    folds: Tensor
    metric: str
    _study: Study

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "trial", range(len(self.history["lam"])), self.history

    def summary(self) -> str:
        steps = int(self.history["step"].max()) + 1
        return f"Learned in {steps} steps: cross-validated {self.metric} {self.error:.4g}\n{self.fit}"


def _held_out_error(
    study: Study, split: Folds, lam: Any, warm: Fit | None, **changes: Any
) -> tuple[Tensor, Fit]:
    """The pooled error (...) for lam (..., 1); infinite where a fold failed."""
    fits = study.solve(
        lam, sample_weight=split.train * changes.pop("sample_weight", 1.0), warm_start=warm, **changes
    )
    y, offset = study.y, changes.get("offset", study.offset)
    if study.outcome.has_offset and offset is not None:
        y, offset = study.loss._with_offset(y[..., 0], offset)
    with quiet():
        prediction = fits.predict(
            changes.get("X", study.X), changes.get("covariates", study.covariates), offset=offset
        )
    error = split.errors(prediction, y).sum(-1)
    if not error.requires_grad:
        raise ValueError(
            f"metric {split.measure.name!r} has no gradient in what is learned. Use cross_validate."
        )
    error = error.nan_to_num(math.inf, math.inf)
    return error.masked_fill(~fits.converged.all(-1) & bool(study.solver.tol), math.inf), fits.detach()


def _history(trials: list[Tensor]) -> tuple[dict[str, Tensor], int]:
    """The history, and the position of its best point."""
    step, start, lam, error = torch.cat(trials, -1)
    if not error.isfinite().any():
        raise ConvergenceError("No point converged in every fold. Raise max_iter in solver.")
    return {"step": step.long(), "start": start.long(), "lam": lam, "error": error}, int(error.argmin())


@torch.inference_mode(False)
@torch.enable_grad()
@reports_failures_once
def learn_lambda(
    X: Any,
    y: Any,
    folds: Any = 5,
    init: Any = None,
    *,
    n_starts: int = 16,
    steps: int = 15,
    bounds: tuple[float, float] | None = None,
    groups: Any = None,
    stratify: Any = None,
    metric: str | Metric | None = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Learned:
    """Minimise the cross-validated error of X (n, p) and y (n,) over log lambda, by its exact gradient.

    The error has several local minima, so all starts and folds descend as one warm-started batch. A start
    moves against its slope, within a radius that shrinks when it overshoots. Where the error is flat
    because every model is empty, it moves down.

    Args:
        folds: A count, or labels (n,). `groups`, `stratify` and `metric` are as in `cross_validate`.
        init: One or more lambdas to start from, besides `n_starts` that are spread over the bounds.
        steps: The cap on batched solves.
        bounds: The range of lambda; by default from the folds' `lambda_max` down to 0.001 of it.
        model: The keyword arguments of `solve`.
    """
    check_count("steps", steps)
    check_count("n_starts", n_starts, int(init is None))
    study = Study(X, y, model, names)
    split = Folds(study, folds, groups, stratify, metric, seed)
    low, high = _log_bounds(study, split, bounds)
    trial = torch.linspace(high, low, n_starts, dtype=torch.float64, device=study.X.device)
    if init is not None:
        given = study.read_lams(init, "init")
        check_positive("init", given)
        trial = torch.cat([given.log().clamp(low, high), trial])
    starts = torch.arange(len(trial), device=trial.device)
    best, best_error, best_slope = trial.clone(), torch.full_like(trial, math.inf), torch.zeros_like(trial)
    radius = torch.full_like(trial, (high - low) / max(n_starts, 6) / 2)
    warm, trials = None, []

    with progress_bar(steps, progress, "step") as advance:
        for step in range(steps):
            trial.requires_grad_()
            error, fits = _held_out_error(study, split, trial.exp()[:, None], warm)
            (slope,) = torch.autograd.grad(error.sum(), trial)
            trial, error = trial.detach(), error.detach()
            trials.append(torch.stack([torch.full_like(trial, step), starts.double(), trial.exp(), error]))
            is_flat = slope.abs() <= 1e-9 * error.abs()
            # On a flat, head down from empty models and up from interpolating ones.
            slope = torch.where(is_flat, (trial - (low + high) / 2).sign() * 1e-300, slope)
            improved = error <= best_error[starts] + 1e-12 * error.abs()
            if step:
                radius[starts] *= torch.where(improved & (slope * best_slope[starts] > 0), 1.0, 0.5)
            for record, value in ((best, trial), (best_error, error), (best_slope, slope)):
                record[starts[improved]] = value[improved]
            proposal = (best - radius * best_slope.sign()).clamp(low, high)
            hopeful = best_error - 4 * radius * best_slope.abs() <= best_error.min()
            going = (((proposal - best).abs() > _RESOLUTION) & (hopeful | (step < _GRACE_STEPS)))[starts]
            advance(1)
            if not going.any():
                break
            starts, warm = starts[going], fits[going]
            trial = proposal[starts]

    history, position = _history(trials)
    lam, least = float(history["lam"][position]), float(history["error"][position])
    return Learned(lam, least, study.fit(lam), history, split.labels, split.measure.name, study)


def _log_bounds(study: Study, split: Folds, bounds: Any) -> tuple[float, float]:
    if bounds is None:
        tops, ratios = lambda_range(study, split.train, _DEFAULT_RATIO)
        bounds = (float(tops.max() * ratios.min()), float(tops.max()))
    if len(bounds) != 2 or not 0 < bounds[0] < bounds[1] < math.inf:
        raise ValueError(f"bounds must be (low, high) with 0 < low < high, not {bounds!r}.")
    return math.log(bounds[0]), math.log(bounds[1])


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
    learning_rate: float = 0.1,
    groups: Any = None,
    stratify: Any = None,
    metric: str | Metric | None = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Learned:
    """Minimise the cross-validated error over any parameters, with Adam and warm starts.

    Args:
        X: (n, p).
        y: (n,).
        settings: Returns the arguments of `solve` that depend on the parameters, such as
            ``{"lam": log_lam.exp(), "loss": Huber(1 + raw.exp())}``. They replace those given here, X
            too; a `sample_weight` multiplies the training weights only.
        parameters: Leaf tensors that require grad. They are left at the best point seen.
        folds: A count, or labels (n,). `groups`, `stratify` and `metric` are as in `cross_validate`.
        model: The other keyword arguments of `solve`, `lam` among them.
    """
    check_count("steps", steps)
    leaves, fixed_lam = list(parameters), model.pop("lam", None)
    if not leaves or not all(
        isinstance(leaf, Tensor) and leaf.is_leaf and leaf.requires_grad for leaf in leaves
    ):
        raise ValueError("parameters must be a list of leaf tensors that require grad.")

    base = Study(X, y, model | {k: v for k, v in settings().items() if k in ("loss", "penalty")}, names)
    split, optimiser = (
        Folds(base, folds, groups, stratify, metric, seed),
        torch.optim.Adam(leaves, learning_rate),
    )
    warm, trials, points = None, [], []
    with progress_bar(steps, progress, "step") as advance:
        for step in range(steps):
            try:
                changes = dict(settings())
                error, warm = _held_out_error(base, split, changes.pop("lam", fixed_lam), warm, **changes)
            except (ValueError, ConvergenceError, torch.linalg.LinAlgError) as fault:
                if not step:
                    raise
                warn(
                    f"Step {step} diverged, so the best point before it is returned. Lower learning_rate, or "
                    f"keep the parameters in range. The cause: {fault}",
                    ConvergenceWarning,
                )
                break
            points.append([leaf.detach().clone() for leaf in leaves])
            trials.append(error.new_tensor([[step], [0], [float(warm.lam.mean())], [error.item()]]))
            # The error's units must not meet Adam's epsilon.
            scaled = error / (abs(error.item()) or 1.0) if error.isfinite() else 0 * error
            for leaf, gradient in zip(
                leaves, torch.autograd.grad(scaled, leaves, allow_unused=True), strict=True
            ):
                leaf.grad = gradient
            optimiser.step()
            advance(1)
    optimiser.zero_grad()

    history, position = _history(trials)
    with torch.no_grad():
        for leaf, value in zip(leaves, points[position], strict=True):
            leaf.copy_(value)
        changes = dict(settings())
        lam, design = changes.pop("lam", fixed_lam), changes.pop("X", X)
        if "sample_weight" in changes:
            changes["sample_weight"] = changes["sample_weight"] * base.weight
        final = base.response() | base.model | changes | {"on_failure": base.on_failure}
        ratio = {"lam_ratio": final.pop("lam_ratio")} if "lam_ratio" in final else {}
        study = Study(design, final.pop("y"), final, base.names)
        study.covariate_names, study.dtype, study.levels = base.covariate_names, base.dtype, base.levels
        fit = study.fit(lam, **ratio)
    return Learned(
        float(fit.lam),
        float(history["error"][position]),
        fit,
        history,
        split.labels,
        split.measure.name,
        study,
    )
