"""A fixed number of Douglas-Rachford iterations, as one static graph."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_choice, check_count, check_shape
from ..losses import Huber, LeastSquares, Logistic, Loss, _as_loss
from ._unrolled_steps import GraphProjection, LogisticProx, RegressionProx, root_or_one, soft_threshold
from ._versioned import Versioned

# The steps of the exact solver's splitting, and its relaxation.
_PENALTY_STEP = 0.13
_RELAXATION = 1.7


class UnrolledLogContrast(Versioned):
    """Approximates ``solve(X, y, lam, loss=loss, penalty=L1() + ridge * Ridge())`` in `n_iter` iterations.

    It has static shapes, computes in X's dtype, and never reads a value on the host. So it checks no value,
    and certifies nothing: ask for the residual. With z the proxes' points and u their duals, iteration k is::

        x   = the projection of z - step_k u onto the graph of X and the zero sum
        v   = z + step_k u + relaxation_k (x - z)
        z   = prox_{step_k f}(v),    u = (v - z) / step_k

    Args:
        lam: A positive number.
        loss: "ls", "huber", "logistic", or their objects with plain numbers as settings.
        ridge: The weight of ``‖b‖²/2`` beside ``‖b‖₁``.
        learn_lam: Learn the parameter `log_lam`.
        constraints: "zero-sum" or None.

    Attributes:
        log_steps: (n_iter,), a parameter. It starts at 0, for the steps that suit the data.
        logit_relaxations: (n_iter,), a parameter. A relaxation is twice its sigmoid.
    """

    log_lam: Tensor

    def __init__(
        self,
        n_iter: int = 40,
        lam: float = 0.2,
        loss: str | Loss = "ls",
        *,
        ridge: float = 0.0,
        learn_lam: bool = False,
        constraints: str | None = "zero-sum",
        intercept: bool = True,
    ) -> None:
        super().__init__()
        check_count("n_iter", n_iter)
        if constraints is not None:
            check_choice("constraints", constraints, ["zero-sum"])
        if not 0 < lam < math.inf:
            raise ValueError(f"lam must be a positive number, not {lam!r}.")
        if not 0 <= ridge < math.inf:
            raise ValueError(f"ridge must be a finite number of 0 or more, not {ridge!r}.")
        self.is_logistic, self.rho, self.scale = _read_loss(_as_loss(loss))
        self.n_iter, self.ridge, self.zero_sum, self.intercept = n_iter, ridge, bool(constraints), intercept
        self.log_steps = nn.Parameter(torch.zeros(n_iter))
        self.logit_relaxations = nn.Parameter(
            torch.full((n_iter,), math.log(_RELAXATION / (2 - _RELAXATION)))
        )
        # A fixed lambda is a number, which keeps its precision in every dtype.
        self.fixed_lam = None if learn_lam else float(lam)
        if learn_lam:
            self.log_lam = nn.Parameter(torch.tensor(math.log(lam)))

    def forward(
        self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None, *, return_residual: bool = False
    ) -> tuple[Tensor, ...]:
        """X (..., n, p), y and `sample_weight` (..., n) give coef (..., p) and the intercept (...).

        The residual (...) is the last iteration's distance from a fixed point, relative to the size of the
        standardised data. It is 0 at the solution.
        """
        X, y, weight = _prepared(X, y, sample_weight)
        lam: Any = self.fixed_lam or self.log_lam.exp().to(X.dtype).reshape(())
        means = (weight.unsqueeze(-2) @ X) * self.intercept
        design = X - means
        design = design - design.mean(-1, keepdim=True) * self.zero_sum
        spread = root_or_one((weight * design.square().mean(-1)).sum(-1, keepdim=True))
        loss = (
            LogisticProx(y)
            if self.is_logistic
            else RegressionProx(y, weight, self.intercept, self.rho, self.scale)
        )
        level = lam / (spread * loss.slope)
        strength = level.clamp(1e-3, 0.5)
        step, loss_step = _PENALTY_STEP / strength, loss.first_step(strength)
        graph = GraphProjection(
            design / spread.unsqueeze(-1), weight, step / loss_step, self.zero_sum, self.intercept
        )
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
            coef = soft_threshold(coef_point, coef_step * level) / (1 + coef_step * ridge)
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
        if not return_residual:
            return coef, intercept
        return coef, intercept, (coef_gap.square().sum(-1) + (weight * rows_gap.square()).sum(-1)).sqrt()

    def extra_repr(self) -> str:
        return f"n_iter={self.n_iter}, lam={self.fixed_lam or 'learned'}, ridge={self.ridge}"


def _read_loss(loss: Loss) -> tuple[bool, float | None, float | None]:
    rho, scale = getattr(loss, "rho", None), getattr(loss, "scale", None)
    if (
        not isinstance(loss, LeastSquares | Huber | Logistic)
        or Tensor in map(type, (rho, scale))
        or list(loss.parameters())
    ):
        raise ValueError(
            f'loss must be "ls", "huber" or "logistic", with plain numbers as settings, not {loss!r}. '
            "Use LogContrastLayer for others."
        )
    return isinstance(loss, Logistic), rho, scale


def _prepared(X: Tensor, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """In one dtype, with weights that sum to 1, and zeros in the rows that have none."""
    if not isinstance(X, Tensor) or not X.is_floating_point() or not isinstance(y, Tensor):
        raise TypeError("X must be a floating-point tensor of log-ratios, and y a tensor. See torchlc.clr.")
    check_shape("X", X, n=None, p=None)
    check_shape("y", y, n=X.shape[-2])
    if weight is None:
        return X, y.to(X.dtype), torch.ones_like(X[(0,) * (X.ndim - 2)][:, 0]) / X.shape[-2]
    check_shape("sample_weight", weight, n=X.shape[-2])
    # Half precision would overflow in the sum.
    weight = weight / weight.amax(-1, keepdim=True)
    weight, counts = weight.to(X.dtype), weight != 0
    return (
        torch.where(counts.unsqueeze(-1), X, 0),
        torch.where(counts, y.to(X.dtype), 0),
        weight / weight.sum(-1, keepdim=True),
    )
