"""Regularisation paths, with their information criteria."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice
from .._support.threads import threads_for
from ..exceptions import DataWarning, is_quiet, quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..losses.multitask import mean_squares
from ..losses.regression import ScaledLoss
from ..resampling.many import ByOutcome, Studies, stacked
from ..resampling.report import Report
from ..resampling.study import Study
from . import leave_one_out
from .critical import can_be_empty, grid_for, grids_for, log_ratios


@dataclass(frozen=True, repr=False, eq=False)
class Path(Report):
    """Fits at L values of lambda.

    Attributes:
        lams: (L,).
        fits: The batch (L,) of fits; `coef`, `scale` and `outliers` are its fields.
        df: (L,), the support's size less the rank of C on it.
        bic: (L,), ``log(RSS/n) + df log(n)/n``. For a likelihood, the first term is twice the mean loss.
        gic: (L,), Lin's ``log(RSS/n) + df log(log n)/n log(max(p, n))``. Both are minus infinity
            for a fit that interpolates all samples. For `MultiTask`, these three are means over the outcomes.
        n_samples: n.
    """

    lams: Tensor
    fits: Fit
    df: Tensor
    bic: Tensor
    gic: Tensor
    n_samples: int
    # Paths of earlier releases have none.
    _study: Study | None = None

    @property
    def fit(self) -> Fit:
        """The models, as one batch: `fits`. `select` picks one."""
        return self.fits

    @property
    def coef(self) -> Tensor:
        return self.fits.coef

    @property
    def scale(self) -> Tensor:
        return self.fits.scale

    @property
    def outliers(self) -> Tensor:
        return self.fits.outliers

    @property
    def names(self) -> list[str] | None:
        return self.fits.names

    def select(self, criterion: str = "gic", max_df: int | None = None) -> Fit:
        """The fit with the least "bic", "gic" or "loo" among those with at most `max_df` degrees of freedom.

        "loo" is the leave-one-out error, approximated by one Newton step from each fit. It aims at
        prediction, and keeps more parts than the other two. It takes the samples as independent.

        The default limit is n/2, because all three fail as a fit comes to interpolate.
        """
        check_choice("criterion", criterion, ("bic", "gic", "loo"))
        limit = self.n_samples // 2 if max_df is None else max_df
        allowed = ((self.df <= limit) & self.fits.converged).nonzero()[:, 0]
        if not len(allowed):
            raise ValueError(
                f"max_df={limit} excludes every converged fit of this path. Raise it, or add larger lams."
            )
        values = self._loo_errors(allowed) if criterion == "loo" else getattr(self, criterion)[allowed]
        best = allowed[values.argmin()]
        is_strict = criterion != "loo"
        if is_strict and not self.coef[best].any() and self.coef[allowed].any() and not is_quiet():
            warn(
                f"The {criterion.upper()} is least for the empty model, so no part is selected. It is "
                "strict where signals are weak: compare cross_validate, or calibrated stability selection.",
                DataWarning,
            )
        return self.fits[best]

    def _loo_errors(self, positions: Tensor) -> Tensor:
        if (study := self._study) is None:
            raise ValueError('criterion="loo" needs the data, which this path does not hold. Run path again.')
        if why := leave_one_out.why_not(study):
            raise ValueError(f'criterion="loo" cannot be used, since {why}. Use cross_validate.')
        errors = [leave_one_out.approximate_error(study, self.fits[index]) for index in positions.tolist()]
        return study.X.new_tensor(errors)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        by_lam = self.scale.reshape(len(self.lams), -1)
        scales = (by_lam.mean(-1, keepdim=True) if self.fits.outcome.is_many else by_lam).unbind(-1)
        columns = {"parts": self.fits._sizes.count_nonzero(-1), "df": self.df}
        columns |= {"scale" if len(scales) == 1 else f"scale {g}": scale for g, scale in enumerate(scales)}
        columns |= {"outliers": self.outliers.sum(-1), "bic": self.bic, "gic": self.gic}
        return "lam", self.lams.tolist(), columns | {"converged": self.fits.converged}

    def summary(self) -> str:
        count = len(self.lams)
        head = f"Path of {count} lambdas, {int(self.fits.converged.sum())} of them certified"
        rows = sorted({*range(0, count, max(1, count // 10)), count - 1})
        keys = [key for key in self._table()[2] if key not in ("outliers", "converged")]
        return "\n".join([head, *self._lines(rows, *keys)])


class Paths(ByOutcome, Path):
    """A `Path` for each of K outcomes: `lams` is (K, L), and `fits` a batch (K, L)."""

    def select(self, criterion: str = "gic", max_df: int | None = None) -> Fit:
        """Each outcome's own choice, as a batch (K,)."""
        with quiet():
            return stacked([own.select(criterion, max_df) for own in self._each], self.outcome_names)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        chosen = self.select()
        columns = {"lambda_max": self.lams.amax(-1), "lam_by_gic": chosen.lam}
        return "outcome", self.outcome_names, columns | {"parts": chosen._sizes.count_nonzero(-1)}


@reports_failures_once
def path(
    X: Any,
    y: Any,
    lams: Any = None,
    *,
    n_lams: int = 40,
    min_ratio: float = 0.01,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Path:
    """Fit X (n, p) to y (n,) at many values of lambda, as one batch. Every point is solved exactly.

    Args:
        y: It may also be many outcomes, as in `cross_validate`. The result's fields then lead with K.
        lams: The values; by default `n_lams` on a log grid from `lambda_max` down to `min_ratio` of it.
        names: The parts' names, if X is not a DataFrame.
        progress: Whether to show a progress bar; by default on long work.
        model: The keyword arguments of `solve`.
    """
    studies = Studies(X, y, model, names)
    study = studies.first
    if not studies.is_many:
        fits = _fits_along(study, lams, n_lams, min_ratio, progress)
        with threads_for(0):
            return _with_criteria(study, fits)
    grids = grids_for(studies, lams, n_lams, min_ratio)

    def work(piece: slice) -> list[Path]:
        outcomes = range(len(studies))[piece]
        batch = {name: values[:, None] for name, values in studies.of(outcomes).items()}
        fits = study.solve(grids[piece], **batch)
        return [_with_criteria(studies.each[k], own) for k, own in zip(outcomes, fits, strict=True)]

    paths = study.sweep(len(studies), work, fits_each=grids.shape[1], progress=progress)
    return Paths.of([own for piece in paths for own in piece], studies.labels())


def _fits_along(study: Study, lams: Any, n_lams: int, min_ratio: float, progress: bool | None) -> Fit:
    def fit_all(name: str, levels: Tensor) -> Fit:
        def work(piece: slice) -> Fit:
            return study.solve(**{"lam": None, name: levels[piece]})

        return Fit._concatenate(study.sweep(len(levels), work, progress=progress))

    if lams is None and can_be_empty(study):
        # The solver then finds lambda_max on its way.
        fits = fit_all("lam_ratio", log_ratios(study, n_lams, min_ratio))
        if fits.lam.all():
            return fits
    return fit_all("lam", grid_for(study, lams, n_lams, min_ratio))


def _with_criteria(study: Study, fits: Fit) -> Path:
    n = study.n
    grid = fits.lam
    df = study.free_dimensions(fits.coef != 0).reshape(len(grid), -1).sum(1)
    if study.outcome.is_many:
        misfit = mean_squares(study.predict(fits).detach(), study.y, study.weight).log()
        # A constant outcome has no misfit anywhere on the path, and says nothing.
        misfit = misfit[:, misfit.isfinite().any(0)].mean(1)
        df = df / study.y.shape[1]
    elif not study.loss._has_scale:
        misfit = 2 * _mean_loss(study, study.predict(fits)).detach()
    else:
        misfit = (_residuals(study, fits).square_() @ study.weight).log()
    prices = (math.log(n) / n, math.log(math.log(max(n, 3))) / n * math.log(max(study.p, n)))
    bic, gic = (torch.add(misfit, df, alpha=price).to(study.dtype) for price in prices)
    return Path(grid.to(study.dtype), study.named(fits), df, bic, gic, n, study)


def _residuals(study: Study, fits: Fit) -> Tensor:
    """(L, n). From the scores they are exactly 0 where a fit interpolates, and not rounding."""
    if not isinstance(study.loss, ScaledLoss):
        return study.predict(fits) - study.y
    codes = study.scale_groups
    scale = fits.scale.unsqueeze(1) if codes is None else fits.scale[:, codes]
    return fits.mean_shift.addcmul(scale, fits.score)


def _mean_loss(study: Study, prediction: Tensor) -> Tensor:
    if study.loss._couples_samples:
        return study.loss.total(prediction, study.y, study.weight)
    return (study.weight * torch.where(study.weight > 0, study.loss.value(prediction, study.y), 0.0)).sum(-1)
