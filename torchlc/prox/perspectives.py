"""The perspectives of Examples 1 and 2 in Combettes and Müller, arXiv:1903.01050."""

import torch
from torch import Tensor

from .._support.checks import as_float, check_positive
from ._scalar import cubic_root


def _positive(name: str, value: Tensor | float, like: Tensor) -> Tensor:
    tensor = as_float(name, value).to(like.device, torch.float64)
    check_positive(name, tensor)
    return tensor


def squared_perspective(sigma: Tensor, u: Tensor, gamma: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The prox of ``gamma * (‖u‖²/sigma + sigma/2)``, jointly in sigma >= 0 and u (Example 1).

    The result is ``(s, u * s / (s + 2 gamma))``, where s is 0 if ``4 gamma sigma + ‖u‖² <= 2 gamma²`` and
    otherwise solves ``s = sigma - gamma/2 + gamma ‖u‖² / (s + 2 gamma)²``.

    Shapes: sigma (...), u (..., m), gamma a number or (...). Returns (...) and (..., m).
    """
    step = _positive("gamma", gamma, u)
    start = sigma.double() / step - 0.5
    energy = (u.double() / step[..., None]).square().sum(-1)
    scale = _perspective_scale(start, energy, 2.0)
    return (scale * step).to(u.dtype), (u * (scale / (scale + 2))[..., None]).to(u.dtype)


def huber_perspective(
    sigma: Tensor, u: Tensor, gamma: Tensor | float = 1.0, rho: Tensor | float = 1.345
) -> tuple[Tensor, Tensor]:
    """The prox of ``gamma * sigma * (h_rho(u/sigma) + 1/2)``, entry by entry (Example 2).

    ``h_rho`` is Huber's function; at sigma = 0 the perspective is ``rho |u|``. The result is
    ``(s, u - gamma * clip(u / (s + gamma), ±rho))``, where s >= 0 is the smaller of the scales of the
    quadratic and the linear piece. That covers the paper's four cases.

    Shapes: all four arguments broadcast, and both results have the common shape.
    """
    step = _positive("gamma", gamma, u)
    knee = _positive("rho", rho, u)
    scale, shrunk = huber_perspective_unchecked(sigma.double(), u.double(), step, knee)
    return scale.to(u.dtype), shrunk.to(u.dtype)


def huber_perspective_unchecked(
    sigma: Tensor, u: Tensor, step: Tensor, knee: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`huber_perspective` for the solver's loop. Without a knee it is that of least squares."""
    start = sigma / step - 0.5
    point = u / step
    scale = _perspective_scale(start, point.square() / 2, 1.0)
    if knee is None:
        return scale * step, u * scale / (scale + 1)
    linear = (start + knee.square() / 2).relu()
    scale = torch.where(scale <= linear, scale, linear)
    inside = point.abs() <= knee * (scale + 1)
    return scale * step, torch.where(inside, u * scale / (scale + 1), u - step * knee * point.sign())


def _perspective_scale(start: Tensor, energy: Tensor, offset: float) -> Tensor:
    """The root s of ``s = start + energy / (s + offset)²``, or 0 if it is not positive."""
    positive = start + energy / offset**2 > 0
    start = torch.where(positive, start, 1.0)
    energy = torch.where(positive, energy, 1.0)
    scale = cubic_root(start + offset, energy) - offset
    # Subtracting the offset loses the digits of a small s; a Newton step in s itself restores them.
    pull = energy / (scale + offset).square()
    slope = 2 * pull / (scale + offset)
    scale = (start + pull + slope * scale) / (1 + slope)
    return scale.relu() * positive
