"""The directions in x that neither a penalty nor the constraint holds back."""

import torch
from torch import Tensor

from .._support.batched import gather, join
from ..terms.base import Block
from .dense import first
from .form import Form


def _held_rows(form: Form, block: Block) -> Tensor:
    """(B or 1, m) bool. A user's own penalty is taken to hold all its rows."""
    if (levels := block.term.row_levels()) is not None:
        return levels > 0
    width = form.n_parts if block.operator is None else block.operator.shape[-1]
    return form.strength.new_ones(1, width, dtype=torch.bool)


def loose_positions(form: Form) -> Tensor:
    """(B, d) bool: the positions in x that no penalty without an operator holds."""
    loose = form.strength.new_ones(len(form), form.size, dtype=torch.bool)
    for block in form.blocks[form.n_losses :]:
        if block.operator is None:
            loose = loose & ~torch.constant_pad_nd(_held_rows(form, block), (0, form.size - form.n_parts))
    return loose


def free_directions(form: Form, also_held: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Positions (B, k) in x, and on them a basis (B, k, k) of those directions, padded with zero columns.

    `also_held` (B or 1, d, m) are further rows that must stay at 0.
    """
    columns, real = first(loose_positions(form))
    rows = [form.strength.new_zeros(*columns.shape, 1) if also_held is None else gather(also_held, columns)]
    for block in form.blocks[form.n_losses :]:
        if block.operator is not None:
            rows.append(block.on_columns(columns) * _held_rows(form, block)[:, None])
    held = join(rows, -1) * real[..., None]
    values, vectors = torch.linalg.eigh(held @ held.mT + torch.diag_embed(~real))
    return columns, vectors * (values <= 1e-12 * values[:, -1:].clamp_min(1))[:, None]


def free_parts(form: Form) -> Tensor:
    """A basis (B, p, k) of the free directions among the parts alone, padded with zero columns."""
    count = len(form)
    blocks = form.blocks[form.n_losses :]
    held = [_held_rows(form, block) for block in blocks]
    is_shared = all(block.operator is None or block.operator.shape[0] == 1 for block in blocks)
    if is_shared and all(bool((rows == rows[:1]).all()) for rows in held):
        form = form.take(slice(1))
    identity = torch.eye(form.size - form.n_parts, dtype=form.strength.dtype, device=form.device)
    # The identity may be empty, which torch 2.7 refuses to pad.
    others = torch.cat([identity.new_zeros(form.n_parts, len(identity)), identity])[None]
    columns, basis = free_directions(form, others)
    basis = basis[..., basis.any(1).any(0)]
    whole = basis.new_zeros(len(form), form.size, basis.shape[-1])
    return whole.scatter_(1, columns.unsqueeze(-1).expand_as(basis), basis)[:, : form.n_parts].expand(
        count, -1, -1
    )
