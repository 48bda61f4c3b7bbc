"""De-biased estimates for least squares, after Shi, Zhang and Li (2016)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from .._support.memory import require_memory
from ..fitting.fit import Fit
from ..losses import LeastSquares
from ..penalties.theory import theoretical_lambda
from ..solver.form import Form
from ..solver.routes import minimise
from ..terms.base import Block, Groups, Term
from ..terms.norms import EqualityTerm, QuadraticTerm, TiltedAbsoluteTerm
from ..terms.perspective import PerspectiveTerm
from .report import Report
from .study import Study

# An unbounded row's gamma is raised this far above the level that a direction of descent proves too low.
_MARGIN = 1.1


@dataclass(frozen=True, repr=False, eq=False)
class Inference(Report):
    """De-biased estimates, with normal intervals and two-sided p-values, not adjusted for multiplicity.

    Attributes:
        estimate: (p,); likewise `standard_error`, `lower`, `upper` and `p_value`. A part about which the
            data say nothing has NaN for its error, interval and p-value.
        covariance: (p, p).
        gamma: (p,), the level used for each row of M.
        noise: s, the estimate of the noise's standard deviation.
        fit: The penalised fit that was de-biased.
    """

    estimate: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor
    p_value: Tensor
    covariance: Tensor
    gamma: Tensor
    noise: float
    level: float
    fit: Fit

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        keys = ("estimate", "standard_error", "lower", "upper", "p_value")
        return "part", self.fit._labels(), {"coef": self.fit.coef} | {key: getattr(self, key) for key in keys}

    def summary(self) -> str:
        count = int((self.p_value < 1 - self.level).sum())
        intervals = f"{len(self.estimate)} {self.level:.0%} intervals"
        head = f"{count or 'None'} of {intervals} exclude 0, unadjusted for multiplicity."
        rows = self.p_value.nan_to_num(2.0).argsort()[: count + 3].tolist()
        return "\n".join([head, *self._lines(rows, "estimate", "lower", "upper", "p_value")])


@torch.no_grad()
def debias(
    X: Any,
    y: Any,
    lam: float | None = None,
    *,
    level: float = 0.95,
    gamma: float | None = None,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Inference:
    """Confidence intervals and p-values for the coefficients of X (n, p) on y (n,).

    With Q the projector onto ``C'b = 0``, ``Z = X Q`` less the intercept and covariates, and ``S = Z'Z/n``,
    row i of M minimises ``m'Sm/2 - (Q e_i)'m + gamma ‖m‖₁``. Then, with ``M = Q M``::

        estimate = b + M Z'(y - fitted)/n        covariance = s² M S M'/n

    s² is the residual sum of squares over its degrees of freedom. Sample weights act as precisions.

    Args:
        gamma: By default lambda_0 / 3. It is raised for rows whose problem is unbounded.
        model: The keyword arguments of `solve`, with a least-squares loss and one scale.
    """
    study = Study(X, y, model, names)
    if not isinstance(study.loss, LeastSquares) or study.model["scale_groups"] is not None:
        raise ValueError(
            'debias holds for least squares with one scale only. Pass loss="ls" and no scale_groups.'
        )
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    n, p = study.n, study.p
    gamma = theoretical_lambda(n, p) / 3 if gamma is None else gamma
    if not 0 < gamma < 1:
        raise ValueError(f"gamma must lie between 0 and 1, not {gamma!r}.")
    require_memory(8 * p * p, study.X.device, f"De-biasing {p:,} parts", "Filter the parts.")
    fit = study.solve(lam)
    study.report(fit.converged, fit.residual)
    Z, projector, root, n_free = _projected_design(study)
    residual = root * (study.y - study.predict(fit))
    dof = n - n_free - int(study.free_dimensions(fit.coef != 0))
    if dof <= 0:
        raise ValueError("The fit at this lam leaves no degrees of freedom to estimate the noise. Raise lam.")

    rows, gammas = _approximate_inverse(study, Z, projector, gamma, progress)
    influence = projector @ rows @ Z.T / n
    noise = math.sqrt(float(residual @ residual) / dof)
    estimate, covariance = fit.coef + influence @ residual, noise**2 * influence @ influence.T
    # Where M's own row is 0 nothing was de-biased, and an interval would claim too much.
    error = covariance.diagonal().sqrt().masked_fill(~rows.any(-1), torch.nan)
    reach = NormalDist().inv_cdf((1 + level) / 2) * error
    p_value = torch.special.erfc((estimate / error).abs() / math.sqrt(2))
    a, b, c, d, e, f, g = (
        t.to(study.dtype)
        for t in (estimate, error, estimate - reach, estimate + reach, p_value, covariance, gammas)
    )
    return Inference(a, b, c, d, e, f, g, noise, level, study.named(fit))


def _projected_design(study: Study) -> tuple[Tensor, Tensor, Tensor, int]:
    """Z, Q, the roots of the weights at mean 1, and the rank of the intercept and covariates."""
    C, root = study.constraint_matrix, (study.n * study.weight).sqrt()
    projector = torch.eye(study.p, dtype=C.dtype, device=C.device) - C @ torch.linalg.pinv(C, rtol=1e-7)
    X, free = study.X, study.X[:, :0] if study.covariates is None else study.covariates
    if study.model["intercept"]:
        # Subtracting a sample first makes a constant covariate exactly 0.
        X, free = (t - study.weight @ t for t in (X, free - free[study.weight.argmax()]))
    free = torch.nn.functional.normalize(root[:, None] * free, dim=0, eps=1e-300)
    Z = root[:, None] * X @ projector
    rank = int(torch.linalg.matrix_rank(free, rtol=1e-10)) + study.model["intercept"]
    return Z - free @ (torch.linalg.pinv(free, rtol=1e-10) @ Z), projector, root, rank


@dataclass
class _WeightedEquality(EqualityTerm):
    mass: Any


def _approximate_inverse(
    study: Study, Z: Tensor, projector: Tensor, gamma: float, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """M before its projection, and each row's gamma."""
    p, one, settings = study.p, Z.new_ones(1, 1), study.solver.settings(keep_graph=False)
    _, values, right = torch.linalg.svd(Z, full_matrices=False)
    rank = int((values > 1e-10 * values[0]).sum())
    if not rank:
        raise ValueError("X does not vary once the intercept, covariates and constraints are taken out.")
    # Both problems see only the row space of Z, in units where the columns have size 1.
    unit, mass = float(values.square().sum() / (study.n * p)), Z.new_full((1, rank), 1 / rank)
    root_of_S = (right[:rank].T * values[:rank] * math.sqrt(rank / (study.n * unit)))[None]
    quadratic = Block(PerspectiveTerm(mass, Groups(), one, None, one), root_of_S, 0 * mass)
    null_space = Block(_WeightedEquality(mass), right[:rank].T[None] / math.sqrt(rank))
    can_be_unbounded = rank < round(float(projector.trace()))

    def minimiser(first: Block, targets: Tensor, levels: Tensor, *more: Term) -> tuple[Tensor, Tensor]:
        terms = (TiltedAbsoluteTerm(levels.expand(-1, p), targets), *more)
        outcome = minimise(Form((first, *map(Block, terms)), 1, p, p, levels), settings, None)
        return outcome.point.x, outcome.residual

    def work(piece: slice) -> tuple[Tensor, ...]:
        targets = projector[piece]
        levels = torch.full_like(targets[:, :1], gamma)
        doubtful = torch.arange(len(targets) * can_be_unbounded, device=Z.device)
        while len(doubtful):
            # A row is unbounded exactly if some d with Z d = 0 has c'd > gamma ‖d‖₁.
            d, _ = minimiser(null_space, targets[doubtful], levels[doubtful], QuadraticTerm(one.expand(1, p)))
            found = d.abs().sum(-1) > 1e-9
            doubtful, d = doubtful[found], d[found]
            proven = (targets[doubtful] * d).sum(-1, keepdim=True) / d.abs().sum(-1, keepdim=True)
            levels[doubtful] = _MARGIN * proven.maximum(levels[doubtful])
        return *minimiser(quadratic, targets, levels), levels[:, 0]

    rows, residual, gammas = (
        torch.cat(column) for column in zip(*study.sweep(p, work, progress=progress), strict=True)
    )
    study.report(residual <= settings.tol, residual)
    return rows / unit, gammas
