"""De-biased estimates, after Shi, Zhang and Li (2016) and Lu, Shi and Li (2019)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.memory import require_memory
from ..exceptions import DataWarning, is_quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..losses.blocks import has_value
from ..penalties.theory import has_theoretical_lambda, theoretical_lambda
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.permutation import Permutations, null_tops
from ..resampling.report import Report
from ..resampling.study import Study
from .inverse import approximate_inverse
from .linearised import Linearised, projector_of
from .relaxing import nearly_separates, relaxed, suits_relaxing
from .separation import find_separation, in_words
from .tails import Tail, adjusted, normal_tail, quantile, residual_tail, student_tail

_NULL_DRAWS = 200
_LEAST_GROUPS = 3
_NO_INFORMATION = "the data hold no information about it"
_SEPARATED = (
    "the parts all but separate the classes, which leaves too few doubtful samples to tell their sizes"
)
_FEW_GROUPS = f"fewer than {_LEAST_GROUPS} independent samples or groups carry its estimate"


@dataclass(frozen=True, repr=False, eq=False)
class _Estimates(Report):
    estimate: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor
    p_value: Tensor

    def _columns(self) -> dict[str, Tensor]:
        return {
            key: getattr(self, key) for key in ("estimate", "standard_error", "lower", "upper", "p_value")
        }


@dataclass(frozen=True, repr=False, eq=False)
class CovariateEstimates(_Estimates):
    """The covariates' `estimate`, `standard_error`, `lower`, `upper` and `p_value`, each (q,)."""

    names: list[str]

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "covariate", self.names, self._columns()

    def summary(self) -> str:
        return "\n".join(self._lines(range(len(self.names)), "estimate", "lower", "upper", "p_value"))


@dataclass(frozen=True, repr=False, eq=False)
class Inference(_Estimates):
    """De-biased estimates, with intervals and two-sided p-values. Only `q_value` allows for multiplicity.

    Attributes:
        estimate: (p,); likewise `standard_error`, `lower`, `upper` and `p_value`. A part about which the
            data say too little has NaN for its error, interval and p-value.
        covariance: (p, p).
        gamma: (p,), the level used for each row of M.
        noise: s, the estimate of the noise's standard deviation; 1 for a likelihood without a scale.
        fit: The penalised fit that was de-biased.
        covariates: The same five columns for the covariates, or None. One that separates the outcome, as a
            category of cases alone does, has NaN after its estimate.
        reasons: Why each part with NaN has it, by name.
    """

    covariance: Tensor
    gamma: Tensor
    noise: float
    level: float
    fit: Fit
    covariates: CovariateEstimates | None = None
    reasons: dict[str, str] | None = None

    @property
    def q_value(self) -> Tensor:
        """(p,), the p-values as Benjamini and Hochberg adjust them, among those that are not NaN."""
        return adjusted(self.p_value)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "part", self.fit._labels(), {"coef": self.fit.coef, **self._columns(), "q_value": self.q_value}

    def _shown_frame(self) -> Any:
        return self.to_frame().sort_values("p_value").head(int((self.q_value < 1 - self.level).sum()) + 5)

    def summary(self) -> str:
        alpha = 1 - self.level
        tested = int(self.p_value.isfinite().sum())
        count = int((self.p_value < alpha).sum())
        found = int((self.q_value < alpha).sum())
        lines = [
            f"{found or 'None'} of {tested} parts reach a q-value below {alpha:.2g}. "
            f"{count or 'None'} of {tested} {self.level:.0%} intervals exclude 0, "
            f"unadjusted for multiplicity; chance alone gives {alpha * tested:.2g}."
        ]
        rows = self.p_value.nan_to_num(2.0).argsort()[: found + 3].tolist()
        lines += self._lines(rows, "estimate", "lower", "upper", "p_value", "q_value")
        reasons = list((self.reasons or {}).values())
        lines += [
            f"No p-value for {reasons.count(why)} of the parts: {why}." for why in dict.fromkeys(reasons)
        ]
        return "\n".join(lines if self.covariates is None else [*lines, self.covariates.summary()])


@torch.no_grad()
@reports_failures_once
def debias(
    X: Any,
    y: Any,
    lam: float | None = None,
    *,
    level: float = 0.95,
    gamma: float | None = None,
    groups: Any = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Inference:
    """Confidence intervals and p-values for the coefficients of X (n, p) on y (n,).

    With Q the projector onto ``C'b = 0``, ``Z = X Q`` less the intercept and covariates, and ``S = Z'Z/n``,
    row i of M minimises ``m'Sm/2 - (Q e_i)'m + gamma ‖m‖₁``. Then, with ``M = Q M``::

        estimate = b + M Z'(y - fitted)/n        covariance = s² M S M'/n

    s² is the residual sum of squares over its degrees of freedom, and sample weights act as precisions. For
    a likelihood, s is 1, and the rows are scaled by the root of its curvature. At the default lam with L1, b
    is then refitted without a penalty on the parts that entered, and M corrects only what those leave.

    Args:
        lam: By default lambda_0. With `groups`, where the model has none, or where the columns vary so much
            that it would fit noise, it is the median `lambda_max` of permutations, which `seed` draws.
        gamma: By default lambda_0 / 3. It is raised for rows whose problem is unbounded.
        groups: (n,) labels, such as subjects. The covariance is then cluster-robust.
        model: The keyword arguments of `solve`, with a least-squares loss and one scale, or a likelihood.
    """
    study = Study(X, y, model, names)
    if not study.loss._has_inference or study.scale_groups is not None:
        raise ValueError(
            'debias holds for least squares with one scale only, and for likelihoods. Pass loss="ls", '
            '"logistic", "poisson" or "cox", and no scale_groups.'
        )
    if study.problem.bounds is not None:
        raise ValueError(
            "debias does not hold under Bounds, where an estimate is not normal. Leave them out."
        )
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    n = study.n
    p = study.p
    units = study.units(groups)
    gamma = theoretical_lambda(n, p) / 3 if gamma is None else gamma
    if not 0 < gamma < 1:
        raise ValueError(f"gamma must lie between 0 and 1, not {gamma!r}.")
    require_memory(8 * p * p, study.X.device, f"De-biasing {p:,} parts", "Filter the parts.")
    warn_if_depth_confounds(study, units)
    has_lambda_0 = groups is None and has_theoretical_lambda(study.loss, study.problem.penalty)
    is_relaxed = lam is None and suits_relaxing(study)
    if lam is None and (not has_lambda_0 or study.derived().spread_against_lambda_0() > 1):
        lam = _null_median(study, units, seed)
    penalised = study.solve(lam)
    fit = penalised
    directions = study.X.new_zeros(p, 0)
    if is_relaxed:
        fit, directions = relaxed(study, penalised, projector_of(study))

    counted = study.weight > 0
    weight = study.derived().weight[0]
    linear = Linearised.of(study, fit, weight)
    dof = n - linear.n_free - (directions.shape[1] or int(study.free_dimensions(fit.coef != 0)))
    if dof <= 0:
        raise ValueError("The fit at this lam leaves no degrees of freedom to estimate the noise. Raise lam.")
    rows, gammas = approximate_inverse(study, linear.Z, linear.projector, gamma, progress)
    influence, own_columns, is_informed = linear.influence(rows, directions)
    residual = linear.residual
    has_scale = not has_value(study.loss)
    noise = math.sqrt(float(residual @ residual) / dof) if has_scale else 1.0
    change = influence @ residual
    estimate = torch.cat([fit.coef, fit.covariate_coef]) + change
    # Weights in a likelihood are not precisions, so its variance is then estimated too.
    # So is that of counts, which in real studies vary more than Poisson's law allows.
    is_even = bool((weight[counted].diff().abs() < 1e-12 / n).all())
    is_robust = groups is not None or not (has_scale or is_even) or study.outcome.has_offset
    tail: Tail
    if study.outcome.has_times:
        covariance = influence @ influence.T
        has_groups = is_informed
        tail = normal_tail
        if is_robust:
            covariance, df = _at_least_robust(covariance, linear.contributions(influence), units)
            tail = student_tail(df)
    elif is_robust:
        covariance, df = _cluster_robust(influence, own_columns, residual, change, units, n / dof)
        tail = student_tail(df.clamp_min(1))
        has_groups = df >= _LEAST_GROUPS - 1
    else:
        covariance = noise**2 * influence @ influence.T
        has_groups = is_informed
        tail = residual_tail(influence[:, counted], residual[counted])

    is_separated = is_relaxed and nearly_separates(study, fit, directions.shape[1])
    error = covariance.diagonal().sqrt().masked_fill(~(is_informed & has_groups) | is_separated, torch.nan)
    labels = study.covariate_names or [f"covariate {index}" for index in range(len(estimate) - p)]
    error[p:][_separating_covariates(study, labels)] = torch.nan
    columns = [column.to(study.dtype) for column in _intervals(estimate, error, tail, level)]
    a, b, c, d, e = (column[p:] for column in columns)
    covariates = CovariateEstimates(a, b, c, d, e, labels) if labels else None
    untested = error[:p].isnan().nonzero()[:, 0].tolist()
    reasons = {study.labels[j]: _FEW_GROUPS if is_informed[j] else _NO_INFORMATION for j in untested}
    reasons = dict.fromkeys(reasons, _SEPARATED) if is_separated else reasons
    a, b, c, d, e = (column[:p] for column in columns)
    covariance = covariance[:p, :p].to(study.dtype)
    gammas = gammas.to(study.dtype)
    return Inference(
        a, b, c, d, e, covariance, gammas, noise, level, study.named(penalised), covariates, reasons
    )


def _separating_covariates(study: Study, names: list[str]) -> list[int]:
    separation = find_separation(study, study.covariates)
    if separation is None or study.covariates is None:
        return []
    if not is_quiet():
        counted = study.covariates[study.weight > 0].cpu().numpy()
        warn(
            f"{in_words(separation, names, counted)} Merge its rare categories, or leave it out.", DataWarning
        )
    return separation.columns


def _null_median(study: Study, units: np.ndarray, seed: int) -> float:
    lam = float(null_tops(study, Permutations(study, units, seed).draw(_NULL_DRAWS)).median())
    if math.isinf(lam):
        raise ValueError("lam has no default for a ridge alone. Pass lam.")
    return lam


def _intervals(estimate: Tensor, error: Tensor, tail: Tail, level: float) -> tuple[Tensor, ...]:
    reach = quantile(tail, 1 - level, error) * error
    z = (estimate / error).abs()
    return (
        estimate,
        error,
        estimate - reach,
        estimate + reach,
        tail(z.nan_to_num(0.0)).masked_fill(z.isnan(), torch.nan),
    )


def _at_least_robust(covariance: Tensor, contributions: Tensor, units: np.ndarray) -> tuple[Tensor, Tensor]:
    """Lin and Wei's sandwich, with no variance below the model's own, and its degrees of freedom."""
    index = torch.as_tensor(units, device=covariance.device)
    count = len(np.unique(units))
    if count < 2:
        raise ValueError("groups has one label only, which gives no variance. Leave it out.")
    sums = contributions.new_zeros(len(contributions), int(units.max()) + 1).index_add(
        1, index, contributions
    )
    robust = sums @ sums.T * count / (count - 1)
    shortfall = (covariance - robust).diagonal().clamp_min(0)
    return robust + shortfall.diag(), torch.full_like(shortfall, count - 1)


def _cluster_robust(
    influence: Tensor, columns: Tensor, residual: Tensor, change: Tensor, units: np.ndarray, inflation: float
) -> tuple[Tensor, Tensor]:
    """The sandwich covariance, and each estimate's degrees of freedom, after Bell and McCaffrey (2002)."""
    index = torch.as_tensor(units, device=residual.device)
    count = int(units.max()) + 1
    if count < 2:
        raise ValueError("groups has one label only, which gives no variance. Leave it out.")

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), count).index_add(1, index, values)

    leverage = by_group(influence * columns.T)
    leverage = (leverage / leverage.sum(1, keepdim=True)).nan_to_num(0.0)
    sums = (by_group(influence * residual) - leverage * change[:, None]) / (1 - leverage).clamp(
        0.05, 1
    ).sqrt()
    # Satterthwaite's count, for noise with the residuals' own correlation within groups.
    totals, squares, sizes = by_group(torch.stack([residual, residual.square(), (residual != 0).double()]))
    shared = (
        (totals.square() - squares).sum()
        / (sizes * (sizes - 1)).sum().clamp_min(1)
        / (squares.sum() / sizes.sum())
    )
    shared = shared.nan_to_num(0.0).clamp(0, 1)
    shares = shared * by_group(influence).square() + (1 - shared) * by_group(influence.square())
    df = (shares.sum(1).square() / shares.square().sum(1)).nan_to_num(0.0)
    return inflation * sums @ sums.T, df
