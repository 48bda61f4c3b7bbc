"""The change of units between the user's problem and the solver's dimensionless form.

The solution does not depend on the units, so they are constants to autograd. Unrolled iterations do
depend on them, and then they stay in the graph.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._support.batched import join
from ...data.compositions import column_deviations
from ...losses.blocks import shares_of
from ...losses.samples import Samples, Share
from ...penalties.base import Scaling, Standard
from ...penalties.bounds import Box
from ...prox._scalar import nonzero_or_one
from ...solver.form import Form, Point
from ...terms.base import Block
from ...terms.bounds import BoundedTerm
from ...terms.norms import AbsoluteTerm, EqualityTerm
from ...terms.perspective import PerspectiveTerm
from ..constraints import orthonormal_constraints
from ..problem import Problem
from .classes import stack_form

Freeze = Callable[[Tensor], Tensor]
# A column whose spread is this small beside its level is constant, and the rest is rounding.
_CONSTANT = 1e-13


@dataclass
class Units:
    """What leads back from a form to the data's units.

    There ``x * unit`` is (b, a, intercept, tied scales), but that the intercept still lacks
    ``centre - means · (b, a)``.
    """

    form: Form
    shares: list[Share]
    samples: Samples
    unit: Tensor
    means: Tensor | None
    objective: Tensor
    penalty_dual_unit: Tensor

    def _intercept_offset(self, x: Tensor) -> Tensor | float:
        if self.means is None:
            return 0.0
        position = self.means.shape[-1]
        offset = self.samples.centre - (self.means * x[:, :position]).sum(-1, keepdim=True)
        return torch.constant_pad_nd(offset, (position, self.form.size - position - 1))

    def _dual_units(self) -> list[Tensor]:
        return [self.samples.score] * self.form.n_losses + [self.penalty_dual_unit] * len(self.form.penalties)

    def to_raw(self, point: Point) -> Point:
        """The point in the data's units, without the constraint's multiplier."""
        x = point.x * self.unit
        duals = tuple(dual * unit for dual, unit in zip(point.duals, self._dual_units(), strict=False))
        return Point(x if self.means is None else x + self._intercept_offset(x), duals)

    def from_raw(self, raw: Point) -> Point:
        duals = [dual / unit for dual, unit in zip(raw.duals, self._dual_units(), strict=False)]
        if len(duals) < len(self.form.blocks):
            # The constraint's columns are orthonormal, so this multiplier leaves the least gradient.
            duals.append(-self.form.blocks[-1].apply(self.form.gradient(duals), self.form.n_parts))
        return Point((raw.x - self._intercept_offset(raw.x)) / self.unit, tuple(duals))

    def restart(self, raw: Point) -> Point:
        """An earlier fit in standard units. The duals of a fit to other samples or terms are left behind."""
        form = self.form
        raw = raw.with_batch(len(form))
        blank = self.to_raw(form.origin())
        widths = [form.size - raw.x.shape[-1], *(dual.shape[-1] for dual in blank.duals)]
        fits = raw.duals[0].shape[-1] == sum(widths)
        tied, *duals = (raw.duals[0] if fits else raw.x.new_zeros(len(form), sum(widths))).split(widths, -1)
        return self.from_raw(Point(torch.cat([raw.x, tied], -1), tuple(duals)))


def _centre(columns: Tensor, weight: Tensor, centred: bool, freeze: Freeze) -> tuple[Tensor, Tensor, Tensor]:
    """The centred columns, their means (D, 1, k), and the weights (D or 1, 1, n) of those means."""
    metric = freeze(weight if len(weight) == len(columns) else weight.mean(0, keepdim=True))[:, None]
    if not centred:
        return columns, columns.new_zeros(len(columns), 1, columns.shape[-1]), metric
    means = metric @ freeze(columns)
    return columns - means, means, metric


def _spread(variance: Tensor, level: Tensor) -> Tensor:
    return torch.where(variance > _CONSTANT**2 * level, variance, nonzero_or_one(level)).sqrt()


def _design(
    problem: Problem, constraint: Tensor | None, freeze: Freeze
) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """The standard columns of X and Z, transposed, with their spreads and means."""
    centred = problem.is_centred
    X, means, metric = _centre(problem.X, problem.weight, centred, freeze)
    level = means.square().sum(-1)
    p = X.shape[-1]
    if constraint is not None and len(constraint) in (1, len(X)):
        # Directions that the constraint forbids would only distort the scaling.
        forbidden = freeze(X) @ freeze(constraint)
        X = torch.baddbmm(X, forbidden, constraint.mT.expand(len(X), -1, -1), alpha=-1)
        level = level + (metric @ forbidden.square()).sum(-1)
    lengths = torch.linalg.vector_norm(freeze(X), dim=-1, keepdim=True)
    spread = _spread((metric @ lengths.square()).squeeze(1) / p, level / p)
    columns = [X.mT / spread.unsqueeze(1)]
    spreads = [spread.expand(-1, p)]
    all_means = [means.squeeze(1)]
    if problem.covariates is not None:
        Z, means, metric = _centre(problem.covariates, problem.weight, centred, freeze)
        spread = _spread(metric @ freeze(Z).square(), means.square())
        columns.append((Z / spread).mT)
        spreads.append(spread[:, 0])
        all_means.append(means[:, 0])
    return columns, spreads, all_means


def _loss_block(
    share: Share, samples: Samples, design: Tensor, ties: Tensor | None, shift: Tensor | None
) -> Block:
    """`shift` is the user's offset."""
    term, offset = share.loss._term(samples.of(share))
    design = design if share.rows is None else design[..., share.rows]
    if shift is not None:
        shift = shift.mT.flatten(1) if shift.ndim == 3 else shift
        shift = (shift if share.rows is None else shift[:, share.rows]) / samples.spread
        offset = -shift if offset is None else offset - shift
    if ties is None:
        return Block(term, design, offset)
    assert offset is not None and isinstance(term, PerspectiveTerm)
    scale_rows = torch.constant_pad_nd(ties[:, share.group_ids].mT, (0, 0, design.shape[1], 0))
    design = torch.constant_pad_nd(design, (0, 0, 0, ties.shape[-1]))
    offset = torch.constant_pad_nd(offset, (0, scale_rows.shape[-1]))
    return Block(term.with_tied_scales(), join([design, scale_rows], 2), offset)


def _deviations(problem: Problem) -> Tensor | float:
    """What `standardize` multiplies the parts by in the penalty."""
    if not problem.standardize:
        return 1.0
    return column_deviations(problem.X, problem.weight) if problem.deviations is None else problem.deviations


def _standard_penalty(problem: Problem, scaling: Scaling) -> list[Standard]:
    found = []
    for summand in problem.penalty:
        own = (
            replace(scaling, factor=scaling.factor * summand.factor(problem.X))
            if summand.multipliers
            else scaling
        )
        found += summand.penalty._standard(summand, own)
    return found


def _within(bounds: Box, unit: Tensor, summands: list[Standard]) -> list[Standard]:
    """The bounds join the first L1 term on the parts, or else follow as a term of their own."""
    box = bounds.divided(unit)
    for place, own in enumerate(summands):
        if type(own.term) is AbsoluteTerm and own.operator is None:
            term = BoundedTerm.of(own.term.level, box.lower, box.upper, bounds.holds_zero)
            return [*summands[:place], replace(own, term=term), *summands[place + 1 :]]
    term = BoundedTerm.of(None, box.lower, box.upper, bounds.holds_zero)
    return [*summands, Standard(term, None, torch.zeros_like(summands[0].strength))]


def standard_form(problem: Problem, *, keep_graph: bool = False, scaled: bool = True) -> tuple[Form, Units]:
    """The solver's form. With `scaled` False it keeps the data's units and columns."""
    freeze: Freeze = (lambda tensor: tensor) if keep_graph else Tensor.detach
    stretch = _deviations(problem)
    loss = problem.loss
    n, p = problem.X.shape[-2:]
    one = problem.X.new_ones(1, 1)
    constraint = orthonormal_constraints(problem)
    if keep_graph and len(problem.weight) > 1:
        # Each member is centred by its own weights, or its iterates would depend on the batch.
        Z = problem.covariates
        shape = (len(problem), -1, -1)
        problem = replace(problem, X=problem.X.expand(shape), covariates=Z if Z is None else Z.expand(shape))
    if scaled:
        columns, spreads, means = _design(problem, constraint, freeze)
    else:
        columns = [matrix.mT for matrix in (problem.X, problem.covariates) if matrix is not None]
        spreads = [one.expand(1, matrix.shape[1]) for matrix in columns]
        means = []
    samples = Samples(
        problem.y,
        problem.weight,
        problem.offset,
        problem.intercept,
        problem.groups,
        0 * one,
        one,
        one,
        problem.lookup,
    )
    if scaled:
        offset = None if problem.offset is None else freeze(problem.offset)
        frozen = replace(samples, y=freeze(problem.y), weight=freeze(problem.weight), offset=offset)
        samples.centre, samples.spread = loss._units(frozen)
        samples.score = freeze(loss._score_unit(samples))
    spread = samples.spread

    ties: Any = problem.lookup(loss, "ties")
    if problem.intercept:
        columns.append(one.expand(1, 1, n))
        spreads.append(one)
    if ties is not None:
        lengths = nonzero_or_one(ties.detach().norm(dim=-2))
        ties = ties / lengths[:, None]
        spreads.append(lengths)
    design = join(columns, 1).contiguous()
    unit = spread / join(spreads, 1)
    if problem.class_shape:
        # A class's coefficient acts on one in K of the rows, so this keeps its curvature near 1.
        design = design * problem.n_classes**0.5
        unit = unit * problem.n_classes**0.5
    size = unit.shape[-1]
    shares = shares_of(loss, problem.groups)
    blocks = [_loss_block(share, samples, design, ties, problem.offset) for share in shares]

    objective_unit = spread * samples.score
    part_unit = unit[:, :1]
    summands = _standard_penalty(problem, Scaling(problem.lam / objective_unit, part_unit * stretch, p))
    if problem.bounds is not None:
        summands = _within(problem.bounds, part_unit, summands)
    blocks += [
        Block(item.term, None if item.operator is None else item.operator.mT).resized(size)
        for item in summands
    ]
    if constraint is not None:
        blocks.append(Block(EqualityTerm(), constraint).resized(size))
    strength = freeze(sum((item.strength for item in summands[1:]), summands[0].strength))
    form = Form(tuple(blocks), len(shares), p, size, strength)
    if problem.class_shape:
        form, stacked = stack_form(form, problem)
        unit = stacked.repeated(unit)
    centres = join(means, 1) if scaled and problem.intercept else None
    return form, Units(form, shares, samples, unit, centres, objective_unit, objective_unit / part_unit)
