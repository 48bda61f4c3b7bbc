"""Scaled Douglas-Rachford iterations. Differentiable, and free of host synchronisation."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..prox._scalar import nonzero_or_one
from ..terms.base import times
from ..terms.batched import Batched, join
from ..terms.norms import EqualityTerm
from ..terms.perspective import TiedPerspectiveTerm
from .form import Form, Point

# The metric of each kind of row, against 1 for a penalty. A heavy row is all but projected onto.
LOSS_METRIC = 4.0
CONSTRAINT_METRIC = 1e4
FREE_METRIC = 1e-2
UNCOVERED_PART_METRIC = 0.1
STEP = 1.0
STEP_POWER = 0.5


@dataclass
class State(Batched):
    """Douglas-Rachford's auxiliary variables: one for each block, and one for the rest of x."""

    points: tuple[Tensor, ...]
    rest: Tensor


@dataclass
class Splitting(Batched):
    """The factorised projection onto the graph of the operators, and the steps of the proxes.

    The projection depends on neither lam nor y. Where members share X it does not depend on their
    weights either: those then sit in the loss's prox.
    """

    operator: Tensor
    correction: Tensor
    steps: tuple[Tensor, ...]
    reaches: tuple[Tensor, ...]

    @classmethod
    def of(cls, form: Form, gamma: Any) -> "Splitting":
        weak = form.strength.clamp(1e-6, 1).masked_fill(form.strength == 0, 1)
        step = (STEP * gamma) * weak**-STEP_POWER
        operators, metrics, steps, reaches = [], [], [], []
        for index, block in enumerate(form.blocks):
            is_constraint = isinstance(block.term, EqualityTerm)
            weight = LOSS_METRIC if index < form.n_losses else CONSTRAINT_METRIC if is_constraint else 1.0
            own = reach = step / weight
            if block.operator is not None:
                mass = block.term.mass
                if mass is None:
                    mass = step.new_ones(1, block.operator.shape[-1])
                elif len(mass) > len(block.operator) and not isinstance(block.term, TiedPerspectiveTerm):
                    mass, own, reach = _weights_in_prox(mass, own)
                operators.append(block.operator)
                metrics.append(weight * mass)
            steps.append(own)
            reaches.append(reach)
        operator, metric = join(operators, -1), join(metrics, -1)
        n_identities = len(form.blocks) - len(operators)
        inertia = step.new_full((form.size, 1), FREE_METRIC)
        inertia[: form.n_parts] = n_identities or UNCOVERED_PART_METRIC
        return cls(operator, correction(operator, metric, inertia), tuple(steps), tuple(reaches))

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
            proxes, on_parts, targets = [], [], []
            for block, v, step, reach in zip(blocks, points, self.steps, self.reaches, strict=True):
                push = reach * block.term.dual(v, step)
                prox = v - push if block.offset is None else v - push + block.offset
                proxes.append(prox)
                (on_parts if block.operator is None else targets).append(prox - push)
            x = rest
            if on_parts:
                mean = on_parts[0] if len(on_parts) == 1 else reduce(torch.add, on_parts) / len(on_parts)
                x = torch.cat([mean, rest], -1)
            x = x + times(torch.cat(targets, -1) - times(x, self.operator), self.correction)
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
                prox = torch.nn.functional.hardshrink(v - step * duals[-1], 1e-14)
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
        return torch.linalg.solve_ex(gram, weighted)[0].mT
    weighted = (operator / inertia).mT * metric[:, :, None]
    gram = weighted @ operator
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.solve_ex(gram, weighted)[0]
