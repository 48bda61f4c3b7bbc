"""Scaled Douglas-Rachford iterations. Differentiable, and free of host synchronisation."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...prox._scalar import nonzero_or_one
from ...terms.base import times
from ...terms.batched import Batched, join
from ..dense import lu
from ..form import Form, Point

# A penalty's step is this over the size of its dual, which makes its kink equally wide at any lam.
PENALTY_STEP = 0.13
# Row metrics, against 1 for a penalty. A heavy row is all but projected onto.
CONSTRAINT_METRIC = 1e4
FREE_METRIC = 1e-2
UNCOVERED_PART_METRIC = 0.1
# Members whose best metrics differ by more than this ratio get the spectral form of the projection.
_SPREAD = 8.0


@dataclass
class State(Batched):
    """Douglas-Rachford's auxiliary variables: one for each block, and one for the rest of x."""

    points: tuple[Tensor, ...]
    rest: Tensor


@dataclass
class Splitting(Batched):
    """The factorised projection onto the graph of the operators, and the steps of the proxes.

    Members that share X share the factorisation, whatever their y, lam and weights: the weights then sit
    in the loss's prox.
    """

    operator: Tensor
    correction: Tensor
    spectrum: tuple[Tensor, Tensor] | None
    steps: tuple[Tensor, ...]
    reaches: tuple[Tensor, ...]

    @classmethod
    def of(cls, form: Form, gamma: Any, apart: bool = False) -> "Splitting":
        """With `apart`, each member is scaled alone, so that not even its iterates depend on the batch."""
        strength = form.strength.clamp(1e-4, 0.5).masked_fill(form.strength == 0, 1e-2)
        step = PENALTY_STEP / strength
        loss_metric, boost = step / form.blocks[0].term.splitting_step(strength), None
        if form.is_shared and len(form) > 1 and not apart:
            common = loss_metric.log().mean(0, keepdim=True).exp()
            is_plain = all(form.blocks[index].operator is None for index in form.penalties)
            if is_plain and loss_metric.max() > _SPREAD * loss_metric.min():
                boost = loss_metric / common
            loss_metric = common
        operators, metrics, steps, reaches = [], [], [], []
        for index, block in enumerate(form.blocks):
            own = reach = gamma * step
            if block.operator is not None:
                weight: Any = loss_metric if index < form.n_losses else 1.0
                if block.term.is_constraint:
                    weight = CONSTRAINT_METRIC
                own = reach = own / (weight if boost is None else weight * boost)
                mass = block.term.mass
                if mass is None:
                    mass = step.new_ones(1, block.operator.shape[-1])
                elif len(mass) > len(block.matrix) and block.term.takes_uneven_steps:
                    mass, own, reach = _weights_in_prox(mass, own)
                operators.append(block.matrix)
                metrics.append(weight * mass)
            steps.append(own)
            reaches.append(reach)
        operator, metric = join(operators, -1), join(metrics, -1)
        inertia = step.new_full((form.size, 1), FREE_METRIC)
        inertia[: form.n_parts] = len(form.blocks) - len(operators) or UNCOVERED_PART_METRIC
        if boost is None:
            return cls(operator, correction(operator, metric, inertia), None, tuple(steps), tuple(reaches))
        left, values, right = _spectral_correction(operator, metric, inertia)
        return cls(operator, right, (left, boost / (1 + boost * values)), tuple(steps), tuple(reaches))

    def start(self, form: Form, point: Point) -> State:
        triples = zip(form.rows(point.x), self.reaches, point.duals, strict=True)
        points = tuple(rows.addcmul(reach, dual) for rows, reach, dual in triples)
        covered = any(block.operator is None for block in form.blocks)
        return State(points, point.x[:, form.n_parts if covered else 0 :])

    def run(self, form: Form, state: State, mu: Any, count: int) -> State:
        points, rest = state.points, state.rest
        blocks, covered = form.blocks, form.size - rest.shape[-1]
        widths = [block.operator.shape[-1] for block in blocks if block.operator is not None]
        for _ in range(count):
            proxes = []
            on_parts: list[Tensor] = []
            targets: list[Tensor] = []
            for block, v, step, reach in zip(blocks, points, self.steps, self.reaches, strict=True):
                push = reach * block.term.dual(v, step)
                prox = v - push if block.offset is None else v - push + block.offset
                proxes.append(prox)
                (on_parts if block.operator is None else targets).append(prox - push)
            x = rest
            if on_parts:
                mean = on_parts[0] if len(on_parts) == 1 else reduce(torch.add, on_parts) / len(on_parts)
                x = torch.cat([mean, rest], -1)
            gap = torch.cat(targets, -1) - times(x, self.operator)
            if self.spectrum is not None:
                gap = times(gap, self.spectrum[0]) * self.spectrum[1]
            x = x + times(gap, self.correction)
            images = iter(times(x, self.operator).split_with_sizes(widths, -1))
            points = tuple(
                _relax(v, (x[:, :covered] if block.operator is None else next(images)) - prox, mu)
                for block, v, prox in zip(blocks, points, proxes, strict=True)
            )
            rest = _relax(rest, x[:, covered:] - rest, mu)
        return State(points, rest)

    def point(self, form: Form, state: State) -> Point:
        """The current estimate. Its coefficients come from a prox, and so have exact zeros."""
        duals, parts = [], None
        for block, v, step in zip(form.blocks, state.points, self.steps, strict=True):
            duals.append(block.term.dual(v, step))
            if block.operator is None:
                prox = v - step * duals[-1]
                prox = prox.masked_fill(prox.abs() <= 1e-14, 0)
                parts = prox if parts is None else torch.where(prox == 0, prox, parts)
        return Point(state.rest if parts is None else torch.cat([parts, state.rest], -1), tuple(duals))


def _relax(value: Tensor, change: Tensor, mu: Any) -> Tensor:
    return value + mu * change if isinstance(mu, Tensor) else value.add(change, alpha=mu)


def _weights_in_prox(mass: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One row metric for all members, with the steps and reaches that make up for their own weights."""
    width = mass.shape[-1]
    reach, top = step * width * mass, mass.amax(-1, keepdim=True)
    if not mass.requires_grad and bool(((mass == top) | (mass == 0)).all()):
        step = step * width * nonzero_or_one(top)
    else:
        step = torch.where(mass > 0, reach, step)
    return mass.new_full((1, width), 1 / width), step, reach


def correction(operator: Tensor, metric: Tensor, inertia: Tensor) -> Tensor:
    """The transpose of ``(D + A'MA)⁻¹ A'M``, (B or 1, m, d), factorised on the smaller side."""
    size, n_rows = operator.shape[-2:]
    if size <= n_rows:
        weighted = operator * metric[:, None]
        gram = weighted @ operator.mT + torch.diag(inertia[:, 0])
        return lu(torch.linalg.solve_ex, gram, weighted)[0].mT
    weighted = (operator / inertia).mT * metric[:, :, None]
    gram = weighted @ operator
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    return lu(torch.linalg.solve_ex, gram, weighted)[0]


def _spectral_correction(operator: Tensor, metric: Tensor, inertia: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L, s and R such that `correction` for the metric ``c M`` is ``L diag(c / (1 + c s)) R``, for any c."""
    column_unit, row_unit = inertia.rsqrt(), metric.sqrt()[:, :, None]
    scaled = (operator * column_unit).mT * row_unit
    if scaled.shape[-1] <= scaled.shape[-2]:
        values, vectors = torch.linalg.eigh(scaled.mT @ scaled)
        left, right = scaled @ vectors, vectors.mT
    else:
        values, left = torch.linalg.eigh(scaled @ scaled.mT)
        right = left.mT @ scaled
    return left * row_unit, values.clamp_min(0), right * column_unit.mT
