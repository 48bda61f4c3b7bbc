"""The projection and the proxes of `UnrolledLogContrast`. Rows are predictions in standard units."""

import torch
from torch import Tensor

# Each doubles the range of eigenvalues that is inverted. Half precision resolves no more than these cover.
_NEWTON_SCHULZ_STEPS = 16


def root_or_one(variance: Tensor) -> Tensor:
    return torch.where(variance > 0, variance, 1).sqrt()


def soft_threshold(values: Tensor, level: Tensor) -> Tensor:
    return values - values.clamp(-level, level)


def _inverse(gram: Tensor) -> Tensor:
    """``(I + gram)⁻¹``. Half precision has no factorisation, and takes Newton-Schulz steps."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    matrix = gram + identity
    if gram.dtype in (torch.float32, torch.float64):
        half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix)[0], identity, upper=False)
        return half.mT @ half
    inverse = identity / matrix.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        inverse = inverse + inverse @ (identity - matrix @ inverse)
    return inverse


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) @ matrices).squeeze(-2)


class GraphProjection:
    """Minimises ``‖b - b'‖² + metric sum_i w_i (A b + b0 - r')_i²``, for a centred design A."""

    def __init__(
        self, design: Tensor, weight: Tensor, metric: Tensor, zero_sum: bool, intercept: bool
    ) -> None:
        # The root of a weight of 0 would have no gradient.
        root = (root_or_one(weight * metric) * (weight > 0)).unsqueeze(-1)
        scaled = design * root
        if design.shape[-1] <= design.shape[-2]:
            self.correction = (scaled * root) @ _inverse(scaled.mT @ scaled)
        else:
            self.correction = root * (_inverse(scaled @ scaled.mT) @ scaled)
        self.design, self.weight, self.zero_sum, self.intercept = design.mT, weight, zero_sum, intercept

    def __call__(self, coef: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """b, its predictions, and b0."""
        intercept = (self.weight * rows).sum(-1, keepdim=True) * self.intercept
        coef = coef - coef.mean(-1, keepdim=True) if self.zero_sum else coef
        coef = coef + _times(rows - intercept - _times(coef, self.design), self.correction)
        return coef, _times(coef, self.design) + intercept, intercept


class RegressionProx:
    """Least squares, or Huber with a knee `rho`. Predictions are ``centre + unit * rows``.

    A free scale takes one step of its own equation in each prox, which for least squares solves it.
    """

    def __init__(
        self, y: Tensor, weight: Tensor, centred: bool, rho: float | None, scale: float | None
    ) -> None:
        self.centre = (weight * y).sum(-1, keepdim=True) * centred
        deviation = y - self.centre
        size = (weight * deviation.abs()).sum(-1, keepdim=True)
        self.unit = torch.where(size > 0, size, 1)
        if rho is None:
            self.unit = self.unit * root_or_one(
                (weight * (deviation / self.unit).square()).sum(-1, keepdim=True)
            )
        self.y, self.weight, self.is_free = deviation / self.unit, weight, scale is None
        # With a fixed scale the loss is divided by its slope over one unit.
        self.slope = torch.ones_like(self.unit) if scale is None else self.unit / scale
        self.slope = self.slope if rho is None or scale is None else self.slope.clamp_max(rho)
        self.knee = None if rho is None else rho / self.slope
        self.scale = torch.ones_like(self.unit) if scale is None else scale * self.slope / self.unit

    def first_step(self, strength: Tensor) -> Tensor:
        return torch.full_like(strength, 0.5)

    def _score(self, residual: Tensor, step: Tensor) -> Tensor:
        score = residual / (self.scale + step)
        return score if self.knee is None else score.clamp(-self.knee, self.knee)

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        residual = v - self.y
        if self.is_free:
            energy = (self.weight * self._score(residual, step).square()).sum(-1, keepdim=True)
            self.scale = (root_or_one(energy) * (self.scale + step) - step).relu()
        return v - step * self._score(residual, step)


class LogisticProx:
    """One step from the last point on Jaakkola's quadratic bound, which has the exact prox's fixed points."""

    def __init__(self, y: Tensor) -> None:
        self.half_sign, self.centre, self.unit, self.slope = y - 0.5, 0.0, 1.0, 1.0

    def first_step(self, strength: Tensor) -> Tensor:
        return (0.25 / strength).clamp_max(10)

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        half = (last / 2).abs().clamp_min(1e-4)
        return (v + step * self.half_sign) / (1 + step * half.tanh() / (4 * half))
