"""Newton's system for k coefficients and K multipliers::

    (A'HA + diag(ridge)) move + C change = g        C'move = h

Unknowns and right-hand sides are rows (B, r, k + K). Members share k, so a mask `is_free` (B, k) says which
coefficients take part. The others do not move.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.batched import gather
from ..dense import lu, solve_definite

Solve = Callable[[Tensor], Tensor]

# Just above the rounding of Cholesky's factor. It only keeps the solve going where columns or constraints are
# dependent.
_DAMPING = 1e-14
# A coefficient with this curvature does not move, to within 1e-300.
_HOLDS = 1e300
# Dividing by a ridge this far below the Hessian would cost too many digits.
_WEAK = 1e-6
# Up to this size the whole matrix costs little, and is the more accurate way.
_NARROW = 128
# A border is sparse if it has more constraints than this, and fewer than one in so many entries.
_MANY = 30


class SupportSystem:
    n_constraints: int
    border: Tensor

    def force(self, unknowns: Tensor) -> Tensor:
        """The left side (B, r, k) of the first equation."""
        raise NotImplementedError

    def times(self, unknowns: Tensor) -> Tensor:
        return torch.cat([self.force(unknowns), unknowns[..., : self.border.shape[1]] @ self.border], 2)

    def factorised(self, is_free: Tensor) -> Solve:
        raise NotImplementedError

    def solve(self, rhs: Tensor, is_free: Tensor) -> Tensor:
        return self.factorised(is_free)(rhs)

    def polished(self, x: Tensor, gradients: Tensor, is_free: Tensor) -> Tensor:
        """The new x and the multiplier's change. Solving for the move keeps the rounding as small as that."""
        x = x.unsqueeze(1)
        rhs = torch.cat([gradients, (x @ self.border).expand(-1, gradients.shape[1], -1)], 2)
        return torch.constant_pad_nd(x, (0, self.n_constraints)) - self.solve(rhs, is_free)

    def shifted(self, x: Tensor, gradients: Tensor) -> Tensor:
        """Right-hand sides for Newton steps from x (B, k) whose unknown is the new x, and not the move."""
        padding = (0, self.n_constraints)
        product = self.force(torch.constant_pad_nd(x, padding).unsqueeze(1))
        return torch.constant_pad_nd(product - gradients, padding)


def support_system(design: Tensor, curved: Tensor, ridge: Tensor | None, border: Tensor) -> SupportSystem:
    """`design` is A' and `curved` is A'H, both (B, k, n). `border` is C, (B, k, K)."""
    if ridge is not None and design.shape[1] > max(2 * (design.shape[2] + border.shape[2]), _NARROW):
        return _ByRows(design, curved, ridge, border)
    return _ByColumns(design, curved, ridge, border)


class _ByColumns(SupportSystem):
    """The whole matrix, by Cholesky's factor: CUDA would wait for a batch of LU factorisations.

    The matrix gains a multiple of C C', which changes no move that keeps the constraints. It is then definite
    wherever the system is regular, and the multipliers follow from their Schur complement.
    """

    def __init__(self, design: Tensor, curved: Tensor, ridge: Tensor | None, border: Tensor) -> None:
        hessian = curved @ design.mT
        self.border = border
        self.n_constraints = border.shape[2]
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        count = border.shape[2]
        size = diagonal.amax(-1, keepdim=True).clamp_min(1e-8)
        diagonal.add_(size, alpha=_DAMPING)
        if ridge is not None:
            diagonal += ridge
        self.rows = torch.cat([hessian, border.mT], 1)
        self.stiff_border = border * size.unsqueeze(2)
        self.definite = hessian.baddbmm(self.stiff_border, border.mT)
        identity = torch.eye(max(hessian.shape[1], count), dtype=design.dtype, device=design.device)
        self.held = self.definite.add(identity[: hessian.shape[1], : hessian.shape[1]], alpha=_HOLDS)
        self.slack = identity[:count, :count] / size.unsqueeze(2)

    def force(self, unknowns: Tensor) -> Tensor:
        return unknowns @ self.rows

    def factorised(self, is_free: Tensor) -> Solve:
        root = torch.linalg.cholesky_ex(torch.where(is_free.unsqueeze(2), self.definite, self.held))[0]
        border = torch.linalg.solve_triangular(root, self.border, upper=False)
        schur = self.slack.baddbmm(border.mT, border, beta=_DAMPING)

        def solve(rhs: Tensor) -> Tensor:
            g, h = rhs.mT.tensor_split([root.shape[1]], 1)
            half = torch.linalg.solve_triangular(root, g.baddbmm(self.stiff_border, h), upper=False)
            excess = h.baddbmm(border.mT, half, beta=-1)
            change = solve_definite(schur, excess)
            move = torch.linalg.solve_triangular(root.mT, half.baddbmm(border, change, alpha=-1), upper=True)
            return torch.cat([move, change], 1).mT

        return solve


class _ByRows(SupportSystem):
    """Where a ridge holds far more coefficients than there are rows, they are eliminated.

    What is left has an unknown for each row, each constraint and each coefficient that has next to no ridge.
    So nothing grows with the square of k.
    """

    def __init__(self, design: Tensor, curved: Tensor, ridge: Tensor, border: Tensor) -> None:
        self.n_rows = design.shape[2]
        self.n_constraints = border.shape[2]
        self.ridge = ridge
        self.design = design
        self.curved = curved
        self.border = border

    def _spread(self, duals: Tensor) -> Tensor:
        slopes, change = duals.tensor_split([self.n_rows], 2)
        return slopes @ self.design.mT + change @ self.border.mT

    def _gathered(self, move: Tensor) -> Tensor:
        return torch.cat([move @ self.curved, move @ self.border], 2)

    def force(self, unknowns: Tensor) -> Tensor:
        move, change = unknowns.tensor_split([self.design.shape[1]], 2)
        return self._spread(torch.cat([move @ self.curved, change], 2)) + self.ridge.unsqueeze(1) * move

    def factorised(self, is_free: Tensor) -> Solve:
        size = is_free.shape[1]
        count = self.n_rows + self.n_constraints
        kept, is_real = self._kept(is_free)
        inverse = torch.where(is_free, 1 / self.ridge, 0.0).scatter(1, kept, 0.0).unsqueeze(1)
        core = self._core(inverse)
        diagonal = core.diagonal(dim1=1, dim2=2)
        diagonal[:, : self.n_rows] += 1
        diagonal[:, self.n_rows :] += _DAMPING
        spread, gathered = (
            torch.cat([gather(side, kept), gather(self.border, kept)], 2) * is_real.unsqueeze(2)
            for side in (self.design, self.curved)
        )
        corner = torch.diag_embed(torch.where(is_real, self.ridge.gather(1, kept) + _DAMPING, 1.0))
        matrix = torch.cat([torch.cat([core, -gathered.mT], 2), torch.cat([spread, corner], 2)], 1)
        factors, pivots, _ = lu(torch.linalg.lu_factor_ex, matrix)

        def solve(rhs: Tensor) -> Tensor:
            solution = torch.zeros_like(rhs)
            places = kept.unsqueeze(1).expand(-1, rhs.shape[1], -1)
            # Dividing by a small ridge magnifies rounding, which the second pass takes out.
            for is_second in (False, True):
                g, h = (rhs - self.times(solution) if is_second else rhs).tensor_split([size], 2)
                on_rows = self._gathered(g * inverse) - torch.constant_pad_nd(h, (self.n_rows, 0))
                wanted = torch.cat([on_rows, g.gather(2, places) * is_real.unsqueeze(1)], 2)
                duals, own = torch.linalg.lu_solve(factors, pivots, wanted.mT).mT.tensor_split([count], 2)
                move = ((g - self._spread(duals)) * inverse).scatter_add(2, places, own)
                solution = solution + torch.cat([move, duals[..., self.n_rows :]], 2)
            return solution

        return solve

    def _core(self, inverse: Tensor) -> Tensor:
        """Block by block, since a wide border is dear to copy."""
        design = self.design
        curved = self.curved
        border = self.border
        if (
            len(inverse) == 1
            and self.n_constraints > _MANY
            and _MANY * border.count_nonzero() < border.numel()
        ):
            # The ties of a tree: as dense products they would take three quarters of a fit.
            sparse = (border[0].to_sparse() * inverse[0].mT).t()
            of_design, of_curved, corner = (
                torch.sparse.mm(sparse, side[0])[None] for side in (design, curved, border)
            )
        else:
            of_design, of_curved, corner = (border.mT * inverse @ side for side in (design, curved, border))
        upper = torch.cat([curved.mT * inverse @ design, of_curved.mT], 2)
        return torch.cat([upper, torch.cat([of_design, corner], 2)], 1)

    def _kept(self, is_free: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients (B, m) that stay: those without a ridge, and of those with a weak one, as many as
        the rows can hold. Also which places are real."""
        ridge = self.ridge.masked_fill(~is_free, torch.inf)
        size = (
            torch.linalg.vecdot(self.design, self.curved)
            + torch.linalg.vector_norm(self.border, dim=2).square()
        )
        size = size.amax(1, keepdim=True)
        n_without, n_weak = torch.stack([ridge == 0, ridge < _WEAK * size]).sum(2).amax(1).tolist()
        least, kept = ridge.topk(min(n_weak, n_without + self.n_rows + self.n_constraints), largest=False)
        return kept, least.isfinite()
