"""A loss that is known only by its `value`, `total` or `prox`: its units are found by trying those."""

import torch
from torch import Tensor, nn

from .._support.checks import plain
from ..terms.custom import CustomLossTerm, CustomSmoothTerm, UserCode
from .samples import Samples, centre_and_spread


def smooth_units(loss: nn.Module, samples: Samples) -> tuple[Tensor, Tensor]:
    """A loss that is not least at y, such as a likelihood with a link, has predictions in other units."""
    y = samples.y
    weight = samples.weight
    centre, spread = centre_and_spread(samples, is_robust=True)
    code = UserCode.of(loss, y.device).map(Tensor.detach)
    at = y + 0 * weight
    # One member alone shows a setting that differs between members.
    code.check("total", (1,), torch.zeros_like(at[:1]), y[:1], weight[:1])
    code.check("total", at.shape[:-1], torch.zeros_like(at), y, weight)
    below, middle, above = (code("total", at + move * spread, y, weight) for move in (-0.01, 0.0, 0.01))
    is_located = ((middle < below) & (middle < above)).unsqueeze(-1)
    return centre * is_located, torch.where(is_located, spread, 1.0)


def smooth_score_unit(loss: nn.Module, samples: Samples) -> Tensor:
    term = smooth_term(loss, samples).map(Tensor.detach)
    probe = torch.ones_like(samples.weight[:1]).cumsum(-1).sin() / 10
    slopes = term.score(probe, probe)
    if plain((slopes != 0) & (samples.weight == 0)).any():
        raise ValueError(
            f"{type(loss).__name__} depends on samples of weight 0, which would leak held-out data into "
            "fits. Define total(prediction, y, weight) so that it leaves them out."
        )
    return _positive_or_one(slopes.abs().mean(-1, keepdim=True))


def smooth_term(loss: nn.Module, samples: Samples) -> CustomSmoothTerm:
    code = UserCode.of(loss, samples.y.device)
    weight = samples.weight
    mass = torch.full_like(weight[:1], 1 / weight.shape[-1])
    return CustomSmoothTerm(code, mass, weight, samples.y, samples.centre, samples.spread, samples.score)


def prox_score_unit(loss: nn.Module, samples: Samples) -> Tensor:
    code = UserCode.of(loss, samples.y.device)
    y = samples.y
    spread = samples.spread
    at = samples.centre + torch.zeros_like(y)
    code.check("prox", at[:1].shape, at[:1], y[:1], spread[:1])
    code.check("value", at.shape, at, y)
    code.check("prox", at.shape, at, y, spread)
    bend = code("value", at + spread, y) + code("value", at - spread, y) - 2 * code("value", at, y)
    return _positive_or_one((samples.weight * bend).sum(-1, keepdim=True) / spread)


def prox_term(loss: nn.Module, samples: Samples) -> tuple[CustomLossTerm, Tensor]:
    code = UserCode.of(loss, samples.y.device)
    term = CustomLossTerm(code, samples.weight, samples.y, samples.spread, samples.score)
    return term, (samples.y - samples.centre) / samples.spread


def _positive_or_one(size: Tensor) -> Tensor:
    return torch.where(size.isfinite() & (size > 0), size, 1.0)
