"""A fixed number of Douglas-Rachford iterations, as one static graph."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import (
    as_float,
    check_choice,
    check_count,
    check_finite,
    check_nonnegative,
    check_positive,
    check_shape,
)
from .._support.component import store
from .._support.precision import is_under_autocast, without_autocast
from ..losses import Huber, LeastSquares, Logistic, Loss, Multinomial, _as_loss
from ._unrolled_steps import (
    GraphProjection,
    LogisticProx,
    MultinomialProx,
    RegressionProx,
    dual_norm,
    root_or_one,
    soft_threshold,
    times,
)
from ._versioned import Versioned

# The steps of the exact solver's splitting, and its relaxation.
_PENALTY_STEP = 0.13
_RELAXATION = 1.7


class UnrolledLogContrast(Versioned):
    """Approximates ``solve(X, y, lam, loss=loss, penalty=L1(weights) + ridge * Ridge())`` in `n_iter` steps.

    It has static shapes, computes in X's dtype, and never reads a value on the host. So it checks no value,
    and certifies nothing: ask for the residual. With z the proxes' points and u their duals, iteration k is::

        x   = the projection of z - step_k u onto the graph of X and the zero sum
        v   = z + step_k u + relaxation_k (x - z)
        z   = prox_{step_k f}(v),    u = (v - z) / step_k

    Args:
        lam: A positive number; 0.2 if neither it nor `lam_ratio` is given.
        loss: "ls", "huber", "logistic", "multinomial", or their objects with plain numbers as settings.
            Labels need ``Multinomial(K)``, since a static graph cannot count their classes.
        lam_ratio: In place of `lam`, a share of each member's own `lambda_max`.
        weights: (..., p), the weight of each part in the L1 term. It may be a parameter. With `lam_ratio`
            they must be above 0.
        ridge: The weight of ``‖b‖²/2`` beside ``‖b‖₁``.
        learn_lam: Learn the parameter `log_lam`, or with `lam_ratio` its logit, `logit_ratio`.
        constraints: "zero-sum" or None.

    Attributes:
        log_steps: (n_iter,), a parameter. It starts at 0, for the steps that suit the data.
        logit_relaxations: (n_iter,), a parameter. A relaxation is twice its sigmoid.
    """

    log_lam: Tensor
    logit_ratio: Tensor
    # The defaults for pickles of format 2.
    is_multinomial = False
    n_classes: int | None = None
    has_ratio = False
    has_weights = False
    weights: Tensor

    def __init__(
        self,
        n_iter: int = 40,
        lam: float | None = None,
        loss: str | Loss = "ls",
        *,
        lam_ratio: float | None = None,
        weights: Any = None,
        ridge: float = 0.0,
        learn_lam: bool = False,
        constraints: str | None = "zero-sum",
        intercept: bool = True,
    ) -> None:
        super().__init__()
        check_count("n_iter", n_iter)
        if constraints is not None:
            check_choice("constraints", constraints, ["zero-sum"])
        if lam is not None and lam_ratio is not None:
            raise ValueError("lam and lam_ratio both set the penalty's level. Pass one of them.")
        self.has_ratio = lam_ratio is not None
        name, level = ("lam", 0.2 if lam is None else lam) if lam_ratio is None else ("lam_ratio", lam_ratio)
        if not 0 < level < math.inf:
            raise ValueError(f"{name} must be a positive number, not {level!r}.")
        if self.has_ratio and learn_lam and level >= 1:
            raise ValueError(f"lam_ratio is {level}, where the model is empty. Start below 1.")
        if weights is not None:
            values = as_float("weights", weights)
            check_shape("weights", values, p=None)
            check_finite("weights", values)
            (check_positive if self.has_ratio else check_nonnegative)("weights", values)
            store(self, "weights", weights)
            self.has_weights = True
        if not 0 <= ridge < math.inf:
            raise ValueError(f"ridge must be a finite number of 0 or more, not {ridge!r}.")
        loss = _as_loss(loss)
        self.is_logistic, self.rho, self.scale = _read_loss(loss)
        if isinstance(loss, Multinomial):
            classes = loss.classes
            self.is_multinomial, self.n_classes = True, len(classes) if isinstance(classes, list) else classes
        self.n_iter, self.ridge, self.zero_sum, self.intercept = n_iter, ridge, bool(constraints), intercept
        self.log_steps = nn.Parameter(torch.zeros(n_iter))
        self.logit_relaxations = nn.Parameter(
            torch.full((n_iter,), math.log(_RELAXATION / (2 - _RELAXATION)))
        )
        # A fixed lambda is a number, which keeps its precision in every dtype.
        self.fixed_lam = None if learn_lam else float(level)
        if learn_lam and self.has_ratio:
            self.logit_ratio = nn.Parameter(torch.tensor(math.log(level / (1 - level))))
        elif learn_lam:
            self.log_lam = nn.Parameter(torch.tensor(math.log(level)))

    def forward(
        self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None, *, return_residual: bool = False
    ) -> tuple[Tensor, ...]:
        """X (..., n, p), y and `sample_weight` (..., n) give coef (..., p) and the intercept (...).

        For K classes y is integer labels (..., n) or probabilities (..., n, K), coef is (..., K, p), and the
        intercept (..., K). The residual (...) is the last iteration's distance from a fixed point, relative
        to the size of the standardised data. It is 0 at the solution. Under autocast the work is in float32.
        """
        if not isinstance(X, Tensor) or not X.is_floating_point() or not isinstance(y, Tensor):
            raise TypeError(
                "X must be a floating-point tensor of log-ratios, and y a tensor. See torchlc.clr."
            )
        check_shape("X", X, n=None, p=None)
        if is_under_autocast(X.device) and X.dtype != torch.float64:
            X = X.float()
        # A class is one more batch dimension, along which only the loss couples the rows.
        responses = _by_class(y, X, self.n_classes) if self.is_multinomial else y.unsqueeze(-2)
        check_shape("y", responses if self.is_multinomial else y, n=X.shape[-2])
        with without_autocast(X.device):
            coef, intercept, residual = self._iterate(*_prepared(X, responses, sample_weight))
        found = (coef, intercept) if self.is_multinomial else (coef.squeeze(-2), intercept.squeeze(-1))
        return (*found, residual) if return_residual else found

    def _level(self, dtype: torch.dtype) -> Any:
        """lam, or its share of `lambda_max`."""
        if self.fixed_lam is not None:
            return self.fixed_lam
        return (self.logit_ratio.sigmoid() if self.has_ratio else self.log_lam.exp()).to(dtype).reshape(())

    def _loss(self, y: Tensor, weight: Tensor) -> RegressionProx | LogisticProx | MultinomialProx:
        if self.is_multinomial:
            return MultinomialProx(y, weight, self.intercept)
        if self.is_logistic:
            return LogisticProx(y, weight, self.intercept)
        return RegressionProx(y, weight, self.intercept, self.rho, self.scale)

    def _iterate(self, X: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X is (..., 1, n, p), y (..., K, n) and `weight` (..., 1, n)."""
        part_weights = torch.ones_like(X[..., 0, :])
        if self.has_weights:
            check_shape("weights", self.weights, p=X.shape[-1])
            part_weights = self.weights.to(X.dtype).unsqueeze(-2)
        means = (weight.unsqueeze(-2) @ X) * self.intercept
        design = X - means
        design = design - design.mean(-1, keepdim=True) * self.zero_sum
        spread = root_or_one((weight * design.square().mean(-1)).sum(-1, keepdim=True))
        loss, design = self._loss(y, weight), design / spread.unsqueeze(-1)
        if self.has_ratio:
            gradient = times(weight * loss.empty_score(), design)
            level = self._level(X.dtype) * dual_norm(gradient, part_weights, self.zero_sum)
        else:
            level = self._level(X.dtype) / (spread * loss.slope)
        strength = (level * part_weights.mean(-1, keepdim=True)).clamp(1e-3, 0.5)
        step, loss_step = _PENALTY_STEP / strength, loss.first_step(strength)
        graph = GraphProjection(design, weight, step / loss_step, self.zero_sum, self.intercept)
        ridge = level * (self.ridge * loss.unit / spread)

        coef, rows = torch.zeros_like(design[..., 0, :] * spread), torch.zeros_like(y * spread)
        coef_dual, rows_dual = coef, rows
        factors, relaxations = (
            self.log_steps.to(X.dtype).exp(),
            2 * self.logit_relaxations.to(X.dtype).sigmoid(),
        )
        for factor, relaxation in zip(factors.unbind(), relaxations.unbind(), strict=True):
            coef_step, rows_step = factor * step, factor * loss_step
            coef_push, rows_push = coef_step * coef_dual, rows_step * rows_dual
            on_graph, image, intercept = graph(coef - coef_push, rows - rows_push)
            coef_gap, rows_gap = on_graph - coef, image - rows
            coef_point, rows_point = (
                coef + coef_push + relaxation * coef_gap,
                rows + rows_push + relaxation * rows_gap,
            )
            coef = soft_threshold(coef_point, coef_step * level * part_weights) / (1 + coef_step * ridge)
            rows = loss.prox(rows_point, rows_step, rows)
            coef_dual, rows_dual = (coef_point - coef) / coef_step, (rows_point - rows) / rows_step

        if self.zero_sum:
            # The prox gave the zeros. The rest is moved so that a sample's total never matters.
            support = (coef != 0).to(X.dtype)
            coef = coef - support * coef.sum(-1, keepdim=True) / support.sum(-1, keepdim=True).clamp_min(1)
        coef = coef * (loss.unit / spread)
        intercept = (
            loss.centre + loss.unit * intercept - (means.squeeze(-2) * coef).sum(-1, keepdim=True)
        ).squeeze(-1)
        if self.is_multinomial:
            intercept = intercept - intercept.mean(-1, keepdim=True)
        residual = (coef_gap.square().sum((-2, -1)) + (weight * rows_gap.square()).sum((-2, -1))).sqrt()
        return coef, intercept, residual

    def extra_repr(self) -> str:
        name = "lam_ratio" if self.has_ratio else "lam"
        return f"n_iter={self.n_iter}, {name}={self.fixed_lam or 'learned'}, ridge={self.ridge}"


def _read_loss(loss: Loss) -> tuple[bool, float | None, float | None]:
    rho, scale = getattr(loss, "rho", None), getattr(loss, "scale", None)
    if (
        not isinstance(loss, LeastSquares | Huber | Logistic | Multinomial)
        or len(loss._overrides()) > 0
        or Tensor in map(type, (rho, scale))
        or list(loss.parameters())
    ):
        raise ValueError(
            f'loss must be "ls", "huber", "logistic" or "multinomial", with plain numbers as settings, '
            f"not {loss!r}. "
            "Use LogContrastLayer for others."
        )
    return isinstance(loss, Logistic), rho, scale


def _by_class(y: Tensor, X: Tensor, count: int | None) -> Tensor:
    """Labels or probabilities as (..., K, n)."""
    if y.ndim >= X.ndim or (y.is_floating_point() and y.ndim > 1 and y.shape[-1] != X.shape[-2]):
        check_shape("y", y, n=X.shape[-2], K=count)
        return y.mT
    if count is None:
        raise ValueError(
            "y is labels, whose classes a static graph cannot count. Pass loss=torchlc.Multinomial(K), or "
            "probabilities with as many dimensions as X."
        )
    return y.unsqueeze(-2) == torch.arange(count, device=y.device).unsqueeze(-1)


def _prepared(X: Tensor, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """With a dimension for classes, in one dtype, with weights that sum to 1, and zeros in rows without."""
    if weight is None:
        return X.unsqueeze(-3), y.to(X.dtype), X.new_ones(1, X.shape[-2]) / X.shape[-2]
    check_shape("sample_weight", weight, n=X.shape[-2])
    # Half precision would overflow in the sum.
    weight = (weight / weight.amax(-1, keepdim=True)).unsqueeze(-2)
    weight, counts = weight.to(X.dtype), weight != 0
    return (
        torch.where(counts.unsqueeze(-1), X.unsqueeze(-3), 0),
        torch.where(counts, y.to(X.dtype), 0),
        weight / weight.sum(-1, keepdim=True),
    )
