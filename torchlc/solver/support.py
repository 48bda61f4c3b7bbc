"""Smooth losses with entrywise penalties, and their Newton system on a support."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..prox._scalar import nonzero_or_one
from ..terms.base import SmoothLoss, times
from ..terms.batched import Batched
from .dense import lu
from .form import Form

# A diagonal entry this large holds its coefficient in place, so that all members keep one size of system.
PINNED = 1e40
# These are relative to the Hessian's largest diagonal entry. They are just above its rounding, and only
# keep the factorisation going where columns, or constraints on the support, are dependent.
DAMPING = 1e-14
_MULTIPLIER_DAMPING = 1e-14
# What stands in for the ridge of an unpenalised coefficient where the system is solved on the rows' side.
_LEAST_RIDGE = 1e-7


@dataclass
class SmoothForm(Batched):
    """A form, read as ``loss(A x - offset) + l1'|x| + ridge'x²/2 + linear'x`` under ``C'x = 0``.

    `design` is A transposed, (B or 1, d, n), and `constraint` is C, (B or 1, d, K). `l1` is (B, d).
    """

    loss: SmoothLoss
    design: Tensor
    offset: Tensor | None
    l1: Tensor
    ridge: Tensor | None
    linear: Tensor | None
    constraint: Tensor | None
    strength: Tensor
    least_dual: Tensor

    @classmethod
    def of(cls, form: Form) -> "SmoothForm | None":
        """None if the form is not of this kind."""
        first, last = form.blocks[0], form.blocks[-1]
        loss, penalties = first.term.smooth(), [form.blocks[index] for index in form.penalties]
        found = [block.term.levels() if block.operator is None else None for block in penalties]
        if loss is None or form.n_losses > 1 or any(levels is None for levels in found):
            return None

        def total(kind: tuple[Tensor | None, ...]) -> Tensor | None:
            given = [level for level in kind if level is not None]
            padding = (0, form.size - form.n_parts)
            return torch.constant_pad_nd(sum(given[1:], given[0]), padding) if given else None

        l1, ridge, linear = map(total, zip(*found, strict=True))
        l1 = form.strength.new_zeros(1, form.size) if l1 is None else l1
        constraint = last.matrix if last.term.is_constraint else None
        l1, least_dual = l1.expand(len(form), -1), nonzero_or_one(form.strength)
        return cls(loss, first.matrix, first.offset, l1, ridge, linear, constraint, form.strength, least_dual)

    def __len__(self) -> int:
        return self.l1.shape[0]

    def rows(self, x: Tensor) -> Tensor:
        product = times(x, self.design)
        return product if self.offset is None else product - self.offset

    def gap(self, x: Tensor) -> Tensor:
        """C'x, (B, K)."""
        return x[:, :0].clone() if self.constraint is None else times(x, self.constraint)

    def gradient(self, x: Tensor, weighted_score: Tensor, multiplier: Tensor) -> Tensor:
        """The gradient (B, d) of the Lagrangian without its l1 term."""
        gradient = times(weighted_score, self.design.mT)
        if self.constraint is not None:
            gradient = gradient + times(multiplier, self.constraint.mT)
        if self.ridge is not None:
            gradient = gradient.addcmul(self.ridge, x)
        return gradient if self.linear is None else gradient + self.linear

    def on_columns(self, columns: Tensor) -> "SmoothForm":
        """The problem with all coefficients at 0 but `columns` (k,)."""
        names = ("design", "l1", "ridge", "linear", "constraint")
        given = {name: tensor for name in names if (tensor := getattr(self, name)) is not None}
        return replace(self, **{name: tensor.index_select(1, columns) for name, tensor in given.items()})


class SupportSystem:
    """``(H + diag(ridge + pins)) dx + C dnu = rhs`` and ``C'dx = -gap``, for k coefficients.

    H is `gram` (B, k, k). Where k is far above n it is never formed, and `factors` holds two (B, k, n)
    matrices whose product it is. `border` is C on these coefficients.
    """

    def __init__(
        self,
        gram: Tensor | None,
        factors: tuple[Tensor, Tensor] | None,
        ridge: Tensor | None,
        border: Tensor | None,
        damping: Tensor | float = DAMPING,
    ) -> None:
        self.factors, self.border = factors, border
        if gram is None:
            assert factors is not None and ridge is not None
            self.size = torch.linalg.vecdot(*factors).amax(-1, keepdim=True).clamp_min_(1e-8)
            self.diagonal = ridge.maximum(self.size * _LEAST_RIDGE)
            return
        self.size = gram.diagonal(dim1=1, dim2=2).amax(-1, keepdim=True).clamp_min_(1e-8)
        # Adding C C' changes no solution, and makes the matrix regular wherever the whole system is.
        self.matrix = gram if border is None else gram.baddbmm_(border * self.size.unsqueeze(1), border.mT)
        self.diagonal = self.matrix.diagonal(dim1=1, dim2=2).add(self.size * damping)
        if ridge is not None:
            self.diagonal += ridge

    def solve(self, rhs: Tensor, pins: Tensor, gap: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """dx (B, r, k) and dnu (B, r, K) for `rhs` (B, r, k), `pins` (B, k) and `gap` (B, 1 or r, K)."""
        if self.border is None:
            return self._divide(rhs, pins), None
        n_constraints = self.border.shape[-1]
        solved = self._divide(torch.cat([rhs, self.border.mT], 1), pins)
        sizes = [rhs.shape[1], n_constraints]
        free, response = solved.split_with_sizes(sizes, 1)
        excess, schur = solved.bmm(self.border).split_with_sizes(sizes, 1)
        if gap is not None:
            excess = excess + gap
        # A constraint that touches no coefficient of the support leaves its multiplier where it was.
        schur.diagonal(dim1=1, dim2=2).add_(self.size.reciprocal(), alpha=_MULTIPLIER_DAMPING)
        change = excess / schur if n_constraints == 1 else lu(torch.linalg.solve_ex, schur, excess.mT)[0].mT
        move = free.baddbmm(change, response, alpha=-1)
        if gap is not None and self.factors is None:
            # This makes up for the C C' in the matrix.
            change = change.addcmul(self.size.unsqueeze(1), gap, value=-1)
        return move, change

    def _divide(self, rhs: Tensor, pins: Tensor) -> Tensor:
        if self.factors is None:
            torch.add(self.diagonal, pins, out=self.matrix.diagonal(dim1=1, dim2=2))
            # Symmetric, so its transpose has the layout that LAPACK wants.
            self.root, self.info = torch.linalg.cholesky_ex(self.matrix.mT)
            half = torch.linalg.solve_triangular(self.root, rhs.mT, upper=False)
            return torch.linalg.solve_triangular(self.root.mT, half, upper=True).mT
        design, curved = self.factors
        inverse = (self.diagonal + pins).reciprocal_().unsqueeze(1)
        spread, plain = curved.mT * inverse, rhs * inverse
        core = spread.bmm(design)
        core.diagonal(dim1=1, dim2=2).add_(1)
        return plain.baddbmm(lu(torch.linalg.solve_ex, core.mT, plain.bmm(design).mT)[0].mT, spread, alpha=-1)

    def least_pivot(self) -> Tensor:
        """Of the last solve, (B, 1), relative to the Hessian: near 0 where columns are dependent."""
        if self.factors is not None:
            return torch.zeros_like(self.size)
        least = self.root.diagonal(dim1=1, dim2=2).amin(-1, keepdim=True)
        return least.square_().div_(self.size).masked_fill_(self.info.bool().unsqueeze(1), 0)
