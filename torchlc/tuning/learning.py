"""Lambda by the gradient of the cross-validated error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count, check_positive
from .._support.progress import progress_bar
from ..exceptions import ConvergenceError
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..outcomes.scores import Metric
from ..refitting.refit import Refit
from ..resampling.folds import Folds
from ..resampling.many import ByOutcome, Studies
from ..resampling.study import Study
from . import extension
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
        history: Every point tried, as columns: "step", "start", "lam" and "error". With samples that are held
            out, also "held_out_error".
        folds: (n,), each sample's fold.
        held_out_error: For `learn_hyperparameters`, the error on the samples that no gradient saw. They chose
            only the step, so it is far less optimistic. It is NaN where none were kept.
        is_held_out: (n,), which samples those are; or None.
    """

    lam: float
    error: float
    fit: Fit
    history: dict[str, Tensor]
    folds: Tensor
    metric: str
    _study: Study
    held_out_error: float = math.nan
    is_held_out: Tensor | None = None

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "trial", range(len(self.history["lam"])), self.history

    def refit(self, ridge: float = 0.0, rest: bool | None = None) -> Refit:
        """`torchlc.refit` on the support of `fit`."""
        if self.fit.batch_shape:
            raise ValueError("This result has several outcomes. Pass one outcome's support to torchlc.refit.")
        return super().refit(ridge, rest)

    def summary(self) -> str:
        steps = int(self.history["step"].max()) + 1
        errors = f"{self.error:.4g} on the folds that were descended, which is optimistic"
        if self.is_held_out is not None:
            errors = (
                f"{self.held_out_error:.4g} on {int(self.is_held_out.sum())} samples that no gradient saw, "
                f"from {self.history['held_out_error'][0]:.4g} at the start; {errors}"
            )
        return f"Learned in {steps} steps: {self.metric} {errors}\n{self.fit}"


class LearnedLambdas(ByOutcome, Learned):
    """A `Learned` for each of K outcomes: `lam` and `error` are (K,), and `fit` is a batch (K,)."""

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        columns = {"lam": torch.as_tensor(self.lam), "error": torch.as_tensor(self.error)}
        return "outcome", self.outcome_names, columns | {"parts": self.fit._sizes.count_nonzero(-1)}


def check_gradient(error: Tensor, split: Folds) -> None:
    if not error.requires_grad:
        raise ValueError(
            f"metric {split.measure.name!r} has no gradient in what is learned. Use cross_validate."
        )


def _held_out_error(study: Study, split: Folds, lams: Tensor, warm: Fit | None) -> tuple[Tensor, Fit]:
    """The pooled error (S,) at lams (S,); infinite where a fold failed."""
    fits = study.solve(lams[:, None], sample_weight=split.train, warm_start=warm)
    error = split.errors(study.predict(fits), study.y).sum(-1)
    check_gradient(error, split)
    error = error.nan_to_num(math.inf, math.inf)
    return error.masked_fill(~fits.converged.all(-1) & bool(study.solver.tol), math.inf), fits.detach()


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
    shared: bool = False,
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
        y: It may also be many outcomes, each with its own lambda or with one `shared` ratio to its
            `lambda_max`, as in `cross_validate`. With `shared`, `init` and `bounds` are such ratios.
        folds: A count, or labels (n,). `groups`, `stratify` and `metric` are as in `cross_validate`.
        init: One or more lambdas to start from, besides `n_starts` that are spread over the bounds.
        steps: The cap on batched solves.
        bounds: The range of lambda; by default from the folds' `lambda_max` down to 0.001 of it.
            While the error is still falling there, the default reaches 100 times lower.
        model: The keyword arguments of `solve`.
    """
    check_count("steps", steps)
    check_count("n_starts", n_starts, int(init is None))
    studies = Studies(X, y, model, names)
    pairs = list(zip(studies.each, studies.folds(folds, groups, stratify, metric, seed), strict=True))
    is_shared = shared and studies.is_many
    teams = [pairs] if is_shared else [[pair] for pair in pairs]
    results = []
    with progress_bar(steps * len(teams), progress, "step") as advance:
        for team in teams:
            ranges = [_log_bounds(study, split, None if is_shared else bounds) for study, split in team]
            low, high = ranges[0]
            # What descends is the log of lambda, less each outcome's shift.
            shifts = [top if is_shared else 0.0 for _, top in ranges]
            if is_shared:
                low, high = (low - high, 0.0) if bounds is None else _log_bounds(*team[0], bounds)
            given = None if init is None else studies.first.read_lams(init, "init")
            if given is not None:
                check_positive("init", given)
            descent = _first_step(team, shifts, (low, high), n_starts, given, may_extend=bounds is None)
            advance(1)
            while len(descent.trials) < steps and len(descent.starts):
                advance(1)
                descent.step()
            results += descent.results()
    return LearnedLambdas.of(results, studies.labels()) if studies.is_many else results[0]


def _first_step(
    team: list[tuple[Study, Folds]],
    shifts: list[float],
    bounds: tuple[float, float],
    n_starts: int,
    given: Tensor | None,
    may_extend: bool,
) -> "_Descent":
    """The search after its first step, over a range in which the error turns."""
    low, high = bounds
    for _ in range(1 + extension.MOST_EXTENSIONS):
        spread = torch.linspace(high, low, n_starts, dtype=torch.float64, device=team[0][0].X.device)
        trial = spread if given is None else torch.cat([given.log().clamp(low, high), spread])
        descent = _Descent(team, shifts, trial, (low, high), (high - low) / max(n_starts, 6) / 2)
        descent.step()
        errors = descent.best_error[len(trial) - n_starts :]
        if not (may_extend and extension.is_still_falling(spread.exp(), errors)):
            return descent
        low += math.log(extension.FACTOR)
    extension.warn_of_no_turn(math.exp(descent.bounds[0] + shifts[0]), "bounds")
    return descent


class _Descent:
    """All starts of one search, for one outcome or for several that share it."""

    def __init__(
        self,
        team: list[tuple[Study, Folds]],
        shifts: list[float],
        trial: Tensor,
        bounds: tuple[float, float],
        radius: float,
    ) -> None:
        self.team = team
        self.shifts = shifts
        self.trial = trial
        self.bounds = bounds
        self.starts = torch.arange(len(trial), device=trial.device)
        self.radius = torch.full_like(trial, radius)
        self.best = trial.clone()
        self.best_slope = torch.zeros_like(trial)
        self.best_error = torch.full_like(trial, math.inf)
        self.warm: list[Fit | None] = [None] * len(team)
        # For each step, the rows: step, start, log lambda, mean error, and each outcome's error.
        self.trials: list[Tensor] = []
        self.units: Tensor | None = None

    def _errors_and_slopes(self) -> tuple[Tensor, Tensor, list[Fit]]:
        """Both (outcomes, starts)."""
        errors = []
        slopes = []
        fits = []
        for (study, split), shift, warm in zip(self.team, self.shifts, self.warm, strict=True):
            log_lam = (self.trial + shift).requires_grad_()
            error, fit = _held_out_error(study, split, log_lam.exp(), warm)
            slopes.append(torch.autograd.grad(error.sum(), log_lam)[0])
            errors.append(error.detach())
            fits.append(fit)
        return torch.stack(errors), torch.stack(slopes), fits

    def step(self) -> None:
        """Leaves the `starts` that go on."""
        low, high = self.bounds
        starts = self.starts
        trial = self.trial
        step = len(self.trials)
        errors, slopes, fits = self._errors_and_slopes()
        if self.units is None:
            # An outcome's unit must not give it more say.
            self.units = errors[:, trial.argmax(), None].abs().nan_to_num(posinf=1.0).clamp_min(1e-300)
        error = (errors / self.units).mean(0)
        slope = (slopes / self.units).mean(0)
        self.trials.append(
            torch.stack([torch.full_like(trial, step), starts.double(), trial, error, *errors])
        )
        is_flat = slope.abs() <= 1e-9 * error.abs()
        # On a flat, head down from empty models and up from interpolating ones.
        slope = torch.where(is_flat, (trial - (low + high) / 2).sign() * 1e-300, slope)
        improved = error <= self.best_error[starts] + 1e-12 * error.abs()
        if step:
            self.radius[starts] *= torch.where(improved & (slope * self.best_slope[starts] > 0), 1.0, 0.5)
        for record, value in ((self.best, trial), (self.best_error, error), (self.best_slope, slope)):
            record[starts[improved]] = value[improved]
        proposal = (self.best - self.radius * self.best_slope.sign()).clamp(low, high)
        hopeful = self.best_error - 4 * self.radius * self.best_slope.abs() <= self.best_error.min()
        going = (((proposal - self.best).abs() > _RESOLUTION) & (hopeful | (step < _GRACE_STEPS)))[starts]
        self.starts = starts[going]
        self.warm = [fit[going] for fit in fits]
        self.trial = proposal[self.starts]

    def results(self) -> list[Learned]:
        step, start, log_lam, mean_error, *errors = torch.cat(self.trials, -1)
        if not mean_error.isfinite().any():
            raise ConvergenceError("No point converged in every fold. Raise max_iter in solver.")
        best = int(mean_error.argmin())
        found = []
        for (study, split), shift, error in zip(self.team, self.shifts, errors, strict=True):
            history = {
                "step": step.long(),
                "start": start.long(),
                "lam": (log_lam + shift).exp(),
                "error": error,
            }
            lam = float(history["lam"][best])
            found.append(
                Learned(
                    lam, float(error[best]), study.fit(lam), history, split.labels, split.measure.name, study
                )
            )
        return found


def _log_bounds(study: Study, split: Folds, bounds: Any) -> tuple[float, float]:
    if bounds is None:
        tops, ratios = lambda_range(study, split.train, _DEFAULT_RATIO)
        bounds = (float(tops.max() * ratios.min()), float(tops.max()))
    if len(bounds) != 2 or not 0 < bounds[0] < bounds[1] < math.inf:
        raise ValueError(f"bounds must be (low, high) with 0 < low < high, not {bounds!r}.")
    return math.log(bounds[0]), math.log(bounds[1])
