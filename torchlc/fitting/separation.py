"""Classes that a hyperplane separates, where an unpenalised fit has no unique finite solution."""

import torch
from torch import Tensor

from .._checks import plain
from ..solver.form import Form, Point
from ..terms.margins import HingeTerm, LogisticTerm

# Beyond this margin a sample no longer holds a logistic fit in place.
_SATURATED = 16.0


def separated(form: Form, point: Point) -> Tensor | None:
    """Which unpenalised members (B,) are separable; None if the question does not arise."""
    block = form.blocks[0]
    if form.n_losses > 1 or not isinstance(block.term, LogisticTerm | HingeTerm):
        return None
    if not plain(unpenalised := form.strength[:, 0] == 0).any():
        return None
    block = block.map(Tensor.detach)
    design = block.operator
    assert isinstance(block.term, LogisticTerm | HingeTerm) and design is not None
    margin, counted = block.term.sign * block.rows(point.x.detach(), form.n_parts), block.term.mass > 0
    found = ((margin > 1e-8) | ~counted).all(-1)
    if isinstance(block.term, LogisticTerm) and plain(margin > _SATURATED).any():
        # Quasi-separation: some direction is pinned down by the saturated samples alone.
        def rank(rows: Tensor) -> Tensor:
            return torch.linalg.matrix_rank(design * rows[:, None], rtol=1e-9)

        found = found | (rank(counted & (margin < _SATURATED)) < rank(counted))
    return found & unpenalised
