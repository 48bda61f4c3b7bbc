"""The projection and the proxes of `UnrolledLogContrast`. Rows are predictions in standard units."""

import torch
from torch import Tensor

# Each doubles the range of eigenvalues that is inverted. Half precision resolves no more than these cover.
_NEWTON_SCHULZ_STEPS = 16
# Equal weights need one round, and each further one about doubles the digits.
_NORM_ROUNDS = 5
_HUBER_ROUNDS = 30
# The share of the multinomial bound that is taken at the last point.
_LOCAL = 0.8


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


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(..., K, a) times (..., 1, a, b)."""
    return vectors @ matrices.squeeze(-3)


def dual_norm(gradient: Tensor, weights: Tensor, zero_sum: bool) -> Tensor:
    """``min_nu max_j |g_j + nu| / weights_j``, the largest over the classes: (..., K, p) to (..., 1, 1).

    Each round takes the two parts that are farthest apart at the last value (Dinkelbach's method).
    """
    gradient, weights = torch.broadcast_tensors(gradient, weights)
    norm = (gradient.abs() / weights).amax(-1, keepdim=True) * (not zero_sum)
    for _ in range(_NORM_ROUNDS * zero_sum):
        high = (gradient - norm * weights).argmax(-1, keepdim=True)
        low = (gradient + norm * weights).argmin(-1, keepdim=True)
        apart = gradient.gather(-1, high) - gradient.gather(-1, low)
        # At the end one part may be both, by rounding.
        ratio = apart / (weights.gather(-1, high) + weights.gather(-1, low))
        norm = torch.where(ratio > norm, ratio, norm)
    return norm.amax(-2, keepdim=True)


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
        coef = coef + times(rows - intercept - times(coef, self.design), self.correction)
        return coef, times(coef, self.design) + intercept, intercept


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
        self.is_centred = centred
        self.y, self.weight, self.is_free = deviation / self.unit, weight, scale is None
        # With a fixed scale the loss is divided by its slope over one unit.
        self.slope = torch.ones_like(self.unit) if scale is None else self.unit / scale
        self.slope = self.slope if rho is None or scale is None else self.slope.clamp_max(rho)
        self.knee = None if rho is None else rho / self.slope
        self.scale = torch.ones_like(self.unit) if scale is None else scale * self.slope / self.unit

    def first_step(self, strength: Tensor) -> Tensor:
        return torch.full_like(strength, 0.5)

    def empty_score(self) -> Tensor:
        """The scores of the model without parts. Huber's centre and scale are iterated for."""
        centre, scale = torch.zeros_like(self.unit), self.scale
        if self.knee is None:
            return -self.y / scale
        for _ in range(_HUBER_ROUNDS):
            score = ((centre - self.y) / scale).clamp(-self.knee, self.knee)
            inliers = (self.weight * (score.abs() < self.knee)).sum(-1, keepdim=True).clamp_min(0.5)
            centre = centre - scale * (self.weight * score).sum(-1, keepdim=True) / inliers * self.is_centred
            if self.is_free:
                scale = scale * root_or_one((self.weight * score.square()).sum(-1, keepdim=True)) ** 1.5
        return ((centre - self.y) / scale).clamp(-self.knee, self.knee)

    def _score(self, residual: Tensor, step: Tensor) -> Tensor:
        score = residual / (self.scale + step)
        return score if self.knee is None else score.clamp(-self.knee, self.knee)

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        residual = v - self.y
        if self.is_free:
            energy = (self.weight * self._score(residual, step).square()).sum(-1, keepdim=True)
            self.scale = (root_or_one(energy) * (self.scale + step) - step).relu()
        return v - step * self._score(residual, step)


class _Classes:
    centre, unit, slope = 0.0, 1.0, 1.0

    def __init__(self, y: Tensor, weight: Tensor, centred: bool) -> None:
        self.y, self.weight, self.is_centred = y, weight, centred

    def empty_score(self) -> Tensor:
        """The scores of the model without parts, which predicts the classes' shares, or else equal ones."""
        if self.is_centred:
            return (self.weight * self.y).sum(-1, keepdim=True) - self.y
        return 1 / max(2, self.y.shape[-2]) - self.y

    def first_step(self, strength: Tensor) -> Tensor:
        return (0.25 / strength).clamp_max(10)


class MultinomialProx(_Classes):
    """One step from the last point on a diagonal bound, which has the exact prox's fixed points."""

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        shares = last.softmax(-2)
        # The first term bounds the Hessian at the last point, and the second allows for its growth.
        curvature = 2 * shares * (1 - shares) * _LOCAL + (1 - _LOCAL) / 2
        return (v + step * (curvature * last - shares + self.y)) / (1 + step * curvature)


class LogisticProx(_Classes):
    """One step from the last point on Jaakkola's quadratic bound, which has the exact prox's fixed points."""

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        half = (last / 2).abs().clamp_min(1e-4)
        return (v + step * (self.y - 0.5)) / (1 + step * half.tanh() / (4 * half))
