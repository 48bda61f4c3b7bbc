"""Problem 1 in full: a loss for each block of samples, and a subspace that ties their scales."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_shape
from .._support.component import store
from .._support.groups import Groups
from .base import Loss, Setting
from .multitask import MultiTask
from .regression import ScaledLoss
from .samples import Samples, Share

_BY_BLOCK = "Blocks has no {0} without scale_groups. Use losses[g].{0} on the samples of group g."


class Blocks(Loss):
    """``sum_g sum_{i in g} w_i sigma_g phi_g(r_i / sigma_g)``, optionally with ``sigma = ties @ s``.

    Args:
        losses: One loss for each label of `scale_groups`, in the labels' sorted order.
        ties: (G, J), a basis of the subspace that holds the scales. ``[[1], [2]]`` makes the second
            scale twice the first. All losses must then have a free scale.
    """

    ties: Tensor | None

    def __init__(self, losses: Sequence[Loss], ties: Any = None) -> None:
        super().__init__()
        if not losses or not all(isinstance(loss, Loss) and not isinstance(loss, Blocks) for loss in losses):
            raise TypeError(
                f"losses must be loss objects, such as [LeastSquares(), Huber()], not {losses!r}."
            )
        if others := [loss for loss in losses if not _can_be_a_block(loss)]:
            raise ValueError(
                f"losses holds {type(others[0]).__name__}, which cannot be a block. Fit it alone."
            )
        self.losses = nn.ModuleList(losses)
        store(self, "ties", ties)
        if self.ties is not None:
            check_shape("ties", self.ties, groups=len(losses), J=None)
            if not has_free_scale(self):
                raise ValueError(
                    "ties needs a free scale in every block. Use LeastSquares() or Huber() throughout."
                )

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError(_BY_BLOCK.format("value"))

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        raise NotImplementedError(_BY_BLOCK.format("prox"))

    def _members(self) -> list[Loss]:
        return [loss for loss in self.losses if isinstance(loss, Loss)]

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        if n_groups != len(self.losses):
            found = "none was given" if n_groups is None else f"it has {n_groups}"
            raise ValueError(
                f"scale_groups must have {len(self.losses)} labels, one for each loss, but {found}."
            )
        return {} if self.ties is None else {"ties": (self.ties, 2)}

    def _shares(self, groups: Groups) -> list[Share]:
        assert groups.codes is not None
        shares = []
        for loss in dict.fromkeys(self._members()):
            ids = groups.codes.new_tensor([g for g, other in enumerate(self.losses) if other is loss])
            shares.append(Share(loss, torch.isin(groups.codes[0], ids).nonzero()[:, 0], ids))
        return shares

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        for loss in self._members():
            if not loss._outcome.has_residuals:
                return loss._units(samples)
        return super()._units(samples)

    def _score_unit(self, samples: Samples) -> Tensor:
        for loss in self._members():
            loss._score_unit(samples)
        return torch.ones_like(samples.spread)


def _can_be_a_block(loss: Loss) -> bool:
    outcome = loss._outcome
    return outcome._y_dims == 1 and not outcome.has_offset and not loss._is_custom_smooth


def members_of(loss: Loss) -> list[Loss]:
    return loss._members() if isinstance(loss, Blocks) else [loss]


def shares_of(loss: Loss, groups: Groups) -> list[Share]:
    return loss._shares(groups) if isinstance(loss, Blocks) else [Share(loss)]


def has_free_scale(loss: Loss) -> bool:
    return all(isinstance(member, ScaledLoss) and member.scale is None for member in members_of(loss))


def has_value(loss: Loss) -> bool:
    """Whether a held-out sample is judged by `value`. Under a scale it is judged by its squared error."""
    return not isinstance(loss, ScaledLoss | Blocks | MultiTask)
