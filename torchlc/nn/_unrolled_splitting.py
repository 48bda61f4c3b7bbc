"""The unrolled layer's penalties and projection, in standard units. Coefficients are (..., K, p)."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.component import like
from ..penalties.bounds import Box
from ..penalties.summands import Summand, joint_prox, split_joint
from ..prox._scalar import nonzero_or_one
from ..prox.projections import orthonormalise, project_out
from ..solver.douglas_rachford import graph_correction
from ._unrolled_losses import root_or_one


def _stacked(matrices: list[Tensor]) -> Tensor:
    """(..., m_k, p) on top of each other."""
    lead = torch.broadcast_shapes(*[matrix.shape[:-2] for matrix in matrices])
    return torch.cat([matrix.expand(*lead, -1, -1) for matrix in matrices], -2)


class Design:
    """The parts' `columns` (..., n, p), less what the free columns explain and the constraints forbid.

    The free columns are the intercept's and the covariates'. `free` is an orthonormal basis of them.
    """

    def __init__(self, X: Tensor, free: Tensor, weight: Tensor, constraints: Tensor) -> None:
        self.free, self.to_slopes = orthonormalise(free, weight)
        self.weight = weight
        self.constraints = constraints
        self.forbidden = orthonormalise(constraints)[0]
        self.loadings = (self.free.mT * weight) @ X
        columns = project_out(X - self.free @ self.loadings, self.forbidden)
        self.spread = root_or_one(weight @ columns.square().mean(-1, keepdim=True))
        self.columns = columns / self.spread

    def graph(self, penalties: list["StandardPenalty"], metric: Tensor) -> "Graph":
        return Graph(self, penalties, metric)

    def feasible(self, coef: Tensor) -> Tensor:
        """With the same zeros, and the rest moved so that the constraints hold."""
        on_support = self.constraints.unsqueeze(-3) * (coef != 0).unsqueeze(-1)
        return project_out(coef.unsqueeze(-2), orthonormalise(on_support)[0]).squeeze(-2)

    def within(self, box: Box, coef: Tensor) -> Tensor:
        """`feasible`, where the coefficients at a bound stay too. The bounds then hold exactly."""
        coef = box.snapped(coef)
        can_move = (coef != 0) & (coef > box.lower) & (coef < box.upper)
        basis, to_basis = orthonormalise(self.constraints.unsqueeze(-3) * can_move.unsqueeze(-1))
        gap = (coef @ self.constraints).unsqueeze(-2) @ to_basis
        return (coef - (gap @ basis.mT).squeeze(-2)).clamp(box.lower, box.upper)

    def slopes(self, coef: Tensor, coordinates: Tensor) -> Tensor:
        """Those of the free columns (..., K, f), from a prediction's coordinates in `free`."""
        return (coordinates - coef @ self.loadings.mT) @ self.to_slopes.mT


class StandardPenalty(NamedTuple):
    """Summands with one prox, on the rows ``operator @ coef``. The true rows are `unit` times those."""

    summands: list[Summand]
    operator: Tensor | None
    unit: Tensor
    length: Tensor | float

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """`step` includes lambda. The classes go in front, where no batch of settings can meet them."""
        unit = self.unit.squeeze(-2)
        rows = v.movedim(-2, 0)
        step = (step * self.length).squeeze(-2) * unit
        if all(summand.is_plain for summand in self.summands):
            found = joint_prox(self.summands, unit * rows, step, by_class=True)
        else:
            (summand,) = self.summands
            found = summand.penalty._class_prox(unit * rows, step * summand.factor(unit))
        return (found / unit).movedim(0, -2)


def box_of(summands: list[Summand], rows: Tensor) -> Box | None:
    """Their bounds, as (..., 1, p or 1)."""
    modules = [summand.penalty for summand in summands if summand.kind == "bounds"]
    boxes = [Box(like(module.lower, rows), like(module.upper, rows)) for module in modules]
    if not boxes:
        return None
    box = Box.within_all(boxes)
    return Box(*[torch.atleast_1d(bound).unsqueeze(-2) for bound in (box.lower, box.upper)])


def standard_penalties(summands: list[Summand], unit: Tensor) -> list[StandardPenalty]:
    """One for each prox. Those without an operator come first, and there is always one."""
    joint, others = split_joint(summands)
    plain = [StandardPenalty([summand], None, unit, 1.0) for summand in others if summand.operator is None]
    found = [StandardPenalty(joint, None, unit, 1.0), *plain] if joint or not plain else plain
    for summand in others:
        if (operator := summand.dense_operator(unit)) is not None:
            length = nonzero_or_one(operator.norm(dim=-1, keepdim=True).mean(-2, keepdim=True))
            found.append(StandardPenalty([summand], operator / length, unit * length, length))
    return found


def typical_weight(penalties: list[StandardPenalty]) -> Tensor:
    """The size (..., 1, 1) of the penalties' duals at a level of 1. Ridges count where they stand alone."""
    kinked = []
    ridges = []
    for penalty in penalties:
        for summand in penalty.summands:
            if summand.kind == "bounds":
                # They have no size, but their batch must reach the steps, as that of a ridge must.
                ridges.append(summand.penalty.prox(0 * penalty.unit[..., 0, :], 1.0)[..., None, :1] * 0)
                continue
            weights = summand.factor(penalty.unit) * summand.row_weights(penalty.unit)
            # An infinite weight says nothing of the others.
            weights = torch.where(weights < torch.finfo(weights.dtype).max / 1e3, weights, 1)
            size = weights.mean(-1, keepdim=True).unsqueeze(-1) * penalty.length
            if summand.kind == "ridge":
                ridges.append(size * penalty.unit)
            else:
                kinked.append(size)
    # A ridge's batch must still reach the steps.
    return sum(kinked[1:], kinked[0]) + 0 * sum(ridges) if kinked else sum(ridges[1:], ridges[0])


class Graph:
    """The projection onto the penalties' rows and the predictions of one model that meets the constraints.

    A sample counts for `metric` times its weight. The x that it returns is the coordinates in `design.free`.
    """

    def __init__(self, design: Design, penalties: list[StandardPenalty], metric: Tensor) -> None:
        operators = [project_out(p.operator, design.forbidden) for p in penalties if p.operator is not None]
        self.design = design
        self.n_plain = len(penalties) - len(operators)
        self.operator = _stacked([*operators, design.columns]).mT
        self.widths = [matrix.shape[-2] for matrix in (*operators, design.columns)]
        metrics = torch.constant_pad_nd(metric * design.weight, (sum(self.widths[:-1]), 0), 1.0)
        inertia = metric.new_full((self.operator.shape[-2], 1), self.n_plain)
        self.correction = graph_correction(self.operator, metrics, inertia)

    def project(self, targets: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        design = self.design
        count = self.n_plain
        coordinates = (design.weight * targets[-1]) @ design.free
        explained = coordinates @ design.free.mT
        coef = project_out(sum(targets[1:count], targets[0]) / count, design.forbidden)
        wanted = torch.cat([*targets[count:-1], targets[-1] - explained], -1)
        coef = coef + (wanted - coef @ self.operator) @ self.correction
        images = list((coef @ self.operator).split(self.widths, -1))
        return coordinates, [*[coef] * count, *images[:-1], images[-1] + explained]
