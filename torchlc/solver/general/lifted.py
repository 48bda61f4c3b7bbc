"""A start for L1 on the rows of sparse operators, such as a tree's, near a linear program.

With a variable of its own for each row, tied to the coefficients by a constraint, the interior-point method
applies. Its duals lie well inside their bounds, where a working set's would call for hundreds of further
parts.
"""

from dataclasses import replace

import torch

from ..._support.batched import join
from ...terms.sparse import SparseMatrix
from ..form import Form, Point
from ..support.interior import interior_point
from ..support.smooth import SmoothForm

# Of the dense system. Beyond this its steps would cost more than the working set's.
_MOST_ENTRIES = 10_000_000


def _with_operators(form: Form) -> list[int]:
    return [index for index in form.penalties if isinstance(form.blocks[index].operator, SparseMatrix)]


def _without_operators(form: Form) -> Form:
    lifted = _with_operators(form)
    return replace(
        form, blocks=tuple(block for index, block in enumerate(form.blocks) if index not in lifted)
    )


def can_lift(form: Form) -> bool:
    """Whether it has a free scale, and L1 terms alone, of which some have a sparse operator."""
    levels = [form.penalty(index).levels() for index in form.penalties]
    are_l1 = all(found is not None and found.ridge is None and found.linear is None for found in levels)
    is_small = len(form) * (form.size + form.n_rows) * form.n_rows <= _MOST_ENTRIES
    if not (are_l1 and is_small and 0 < len(_with_operators(form)) < len(levels)):
        return False
    smooth = SmoothForm.of(_without_operators(form))
    return smooth is not None and smooth.loss.has_free_scale


def lifted_start(form: Form) -> Point:
    """A point near the solution, with exact zeros."""
    plain = _without_operators(form)
    lifted = [form.blocks[index] for index in _with_operators(form)]
    smooth = SmoothForm.of(plain)
    assert smooth is not None
    operator = join([block.dense().matrix for block in lifted], 2)
    widths = []
    levels = []
    count = operator.shape[2]
    for block in lifted:
        found = block.term.levels()
        assert block.operator is not None and found is not None and found.l1 is not None
        widths.append(block.operator.shape[2])
        levels.append(found.l1.expand(len(form), widths[-1]))
    identity = torch.eye(count, dtype=operator.dtype, device=form.device)[None]
    ties = torch.cat([operator, -identity], 1)
    smooth = replace(
        smooth,
        block=smooth.block.resized(form.size + count),
        l1=torch.cat([smooth.l1, *levels], 1),
        constraint=join([torch.constant_pad_nd(smooth.constraint, (0, 0, 0, count)), ties], 2),
    )
    x, score, multiplier = interior_point(smooth)
    # The multipliers of the ties are the duals of the rows.
    duals = list(smooth.as_point(plain, x, score, multiplier).duals[: plain.penalties.stop])
    multiplier, *row_duals = multiplier.split([multiplier.shape[1] - count, *widths], 1)
    for index, dual in zip(_with_operators(form), row_duals, strict=True):
        duals.insert(index, dual)
    return Point(x[:, : form.size], (*duals, multiplier)[: len(form.blocks)])
