"""The directions in x that neither a penalty nor the constraint holds back."""

import torch
from torch import Tensor

from ..terms.base import Block
from ..terms.batched import gather, join
from ..terms.norms import AbsoluteTerm, GroupNormTerm, QuadraticTerm
from .dense import first
from .form import Form


def _held_rows(form: Form, block: Block) -> Tensor:
    """(B or 1, m) bool. A user's own penalty is taken to hold all its rows."""
    term, width = block.term, form.n_parts if block.operator is None else block.operator.shape[-1]
    if isinstance(term, GroupNormTerm):
        return term.groups.spread(term.level).expand(-1, width) > 0
    if isinstance(term, AbsoluteTerm | QuadraticTerm):
        return term.level > 0
    return form.strength.new_ones(1, width, dtype=torch.bool)


def free_directions(form: Form, also_held: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Positions (B, k) in x, and on them a basis (B, k, k) of those directions, padded with zero columns.

    `also_held` (B or 1, d, m) are further rows that must stay at 0.
    """
    loose = form.strength.new_ones(len(form), form.size, dtype=torch.bool)
    rows = [form.strength.new_zeros(1, form.size, 1) if also_held is None else also_held]
    for block in form.blocks[form.n_losses :]:
        if block.operator is None:
            loose[:, : form.n_parts] &= ~_held_rows(form, block)
        else:
            rows.append(block.operator * _held_rows(form, block)[:, None])
    columns, real = first(loose)
    held = join([gather(matrix, columns) for matrix in rows], -1) * real[..., None]
    values, vectors = torch.linalg.eigh(held @ held.mT + torch.diag_embed(~real))
    return columns, vectors * (values <= 1e-12 * values[:, -1:].clamp_min(1))[:, None]
