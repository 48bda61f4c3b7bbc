"""A form's proxes, their steps and its projection, for `douglas_rachford.step`."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..._support.batched import Batched, join
from ...prox._scalar import nonzero_or_one
from ...terms.base import Term, times
from ..douglas_rachford import PENALTY_STEP, Prox, State, graph_correction, step
from ..form import Form, Point

# Row metrics, against 1 for a penalty. A heavy row is all but projected onto.
CONSTRAINT_METRIC = 1e4
FREE_METRIC = 1e-2
UNCOVERED_PART_METRIC = 0.1


@dataclass
class Splitting(Batched):
    """The factorised projection onto the graph of the operators, and the steps of the proxes.

    Members that share X share the factorisation, whatever their y, lam and weights: the weights then sit
    in the loss's prox. The state has an entry for each block, and a last one for what no identity covers of
    x.
    """

    operator: Tensor
    correction: Tensor
    steps: tuple[Tensor, ...]
    reaches: tuple[Tensor, ...]

    @classmethod
    def of(cls, form: Form, gamma: Any, apart: bool = False) -> "Splitting":
        """With `apart`, each member is scaled alone, so that not even its iterates depend on the batch."""
        strength = form.strength.clamp(1e-4, 0.5).masked_fill(form.strength == 0, 1e-2)
        unit = PENALTY_STEP / strength
        loss_metric = unit / form.loss.splitting_step(strength)
        if form.is_shared and len(form) > 1 and not apart:
            loss_metric = loss_metric.log().mean(0, keepdim=True).exp()
        operators = []
        metrics = []
        steps = []
        reaches = []
        for index, block in enumerate(form.blocks):
            own = reach = gamma * unit
            if block.operator is not None:
                weight: Any = loss_metric if index < form.n_losses else 1.0
                if block.term.is_constraint:
                    weight = CONSTRAINT_METRIC
                own = reach = own / weight
                mass = block.term.mass
                if mass is None:
                    mass = unit.new_ones(1, block.operator.shape[-1])
                elif len(mass) > len(block.matrix) and block.term.takes_uneven_steps:
                    mass, own, reach = _weights_in_prox(mass, own)
                operators.append(block.matrix)
                metrics.append(weight * mass)
            steps.append(own)
            reaches.append(reach)
        operator = join(operators, -1)
        metric = join(metrics, -1)
        inertia = unit.new_full((form.size, 1), FREE_METRIC)
        inertia[: form.n_parts] = len(form.blocks) - len(operators) or UNCOVERED_PART_METRIC
        correction = graph_correction(operator, metric.unsqueeze(1), inertia)
        return cls(operator, correction, tuple(steps), tuple(reaches))

    def start(self, form: Form, point: Point) -> State:
        triples = zip(form.rows(point.x), self.reaches, point.duals, strict=True)
        is_covered = any(block.operator is None for block in form.blocks)
        rest = point.x[:, form.n_parts if is_covered else 0 :]
        points = (*(rows.addcmul(reach, dual) for rows, reach, dual in triples), rest)
        return State(points, tuple(prox(v) for prox, v in zip(self._proxes(form), points, strict=True)))

    def run(self, form: Form, state: State, mu: Any, count: int) -> State:
        proxes = self._proxes(form)
        project = partial(self._project, form)
        for _ in range(count):
            _, state = step(state, proxes, project, mu)
        return state

    def point(self, form: Form, state: State) -> Point:
        """The current estimate. Its coefficients come from a prox, and so have exact zeros."""
        duals = []
        parts = None
        rest = state.z[-1]
        for block, v, z, own_step in zip(form.blocks, state.v, state.z, self.steps, strict=False):
            duals.append(block.term.dual(v, own_step))
            if block.operator is None:
                parts = (z if parts is None else parts).masked_fill(z.abs() <= 1e-14, 0)
        return Point(rest if parts is None else torch.cat([parts, rest], -1), tuple(duals))

    def _proxes(self, form: Form) -> list[Prox]:
        triples = zip(form.blocks, self.steps, self.reaches, strict=True)
        return [*(partial(_prox, block.term, own, reach) for block, own, reach in triples), lambda v: v]

    def _project(self, form: Form, targets: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        pairs = list(zip(form.blocks, targets, strict=False))
        x = targets[-1]
        n_covered = form.size - x.shape[-1]
        if on_parts := [target for block, target in pairs if block.operator is None]:
            mean = on_parts[0] if len(on_parts) == 1 else reduce(torch.add, on_parts) / len(on_parts)
            x = torch.cat([mean, x], -1)
        wanted = [t if b.offset is None else t + b.offset for b, t in pairs if b.operator is not None]
        gap = torch.cat(wanted, -1) - times(x, self.operator)
        x = x + times(gap, self.correction)
        products = iter(times(x, self.operator).split([rows.shape[-1] for rows in wanted], -1))
        images = [x[:, :n_covered] if block.operator is None else next(products) for block in form.blocks]
        images = [t if b.offset is None else t - b.offset for b, t in zip(form.blocks, images, strict=True)]
        return x, [*images, x[:, n_covered:]]


def _prox(term: Term, own_step: Tensor, reach: Tensor, v: Tensor) -> Tensor:
    """The reach is the step, but for rows of weight 0, which stay where they are."""
    return v.addcmul(reach, term.dual(v, own_step), value=-1)


def _weights_in_prox(mass: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One row metric for all members, with the steps and reaches that make up for their own weights."""
    width = mass.shape[-1]
    reach = step * width * mass
    top = mass.amax(-1, keepdim=True)
    if not mass.requires_grad and bool(((mass == top) | (mass == 0)).all()):
        step = step * width * nonzero_or_one(top)
    else:
        step = torch.where(mass > 0, reach, step)
    return mass.new_full((1, width), 1 / width), step, reach
