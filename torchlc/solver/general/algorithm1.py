"""Algorithm 1 of Combettes and Müller as printed, on a form in the data's own units.

The objective is the paper's unnormalised sum, n times ours. A free scale has one copy for each sample,
held equal by a projection. With ``A = [X; L]``, ``Q = A'(I + AA')⁻¹`` and W the projector onto C'b = 0::

    s = (x_s + h_s) / 2                     b = x_b - Q (A x_b - h_b)
    x_s += mu (proj_D(2s - x_s) - s)        x_b += mu (W(2b - x_b) - b)
    (delta, d) = prox(2s - h_s, 2Ab - h_b)
    h_s += mu (delta - s)                   h_b += mu (d - Ab)
"""

import torch
from torch import Tensor

from ..._support.batched import join
from ...prox._scalar import nonzero_or_one
from ...terms.base import Block, times
from ...terms.perspective import PerspectiveTerm
from ..douglas_rachford import graph_correction
from ..form import Form, Point
from ..options import Settings


class Algorithm1:
    def __init__(self, form: Form, settings: Settings, start: Point | None) -> None:
        if not all(block.term.takes_uneven_steps for block in form.blocks):
            raise ValueError(
                "solver has scaled=False, which does not cover tied scales. Use the default solver."
            )
        self.form = form
        self.mu = settings.mu
        self.constraint = form.blocks[-1] if form.blocks[-1].term.is_constraint else None
        self.blocks = form.blocks[: len(form.blocks) - (self.constraint is not None)]
        one = form.strength.new_ones(1, 1)
        self.step = one * settings.gamma
        self.n = sum(
            block.operator.shape[-1] for block in form.blocks[: form.n_losses] if block.operator is not None
        )
        # The identity is never formed: it doubles the metric of the parts.
        self.inertia = one.new_ones(form.size, 1)
        self.inertia[: form.n_parts] += sum(block.operator is None for block in self.blocks)
        self.operator = join([block.matrix for block in self.blocks if block.operator is not None], -1)
        self.correction = graph_correction(self.operator, one, self.inertia)
        self.x = (start or form.origin()).x
        self.images = [block.apply(self.x, form.n_parts) for block in self.blocks]
        self.scales = [(torch.zeros_like(image), torch.zeros_like(image)) for image in self.images]

    def run(self, count: int) -> Point:
        for _ in range(count):
            b = self._project_on_graph()
            feasible = 2 * b - self.x
            if self.constraint is not None:
                feasible = feasible - self.constraint.pull(self.constraint.apply(feasible, 0), self.form.size)
            self.x = self.x + self.mu * (feasible - b)
            duals = tuple(self._update(index, block, b) for index, block in enumerate(self.blocks))
        return Point(b, duals)

    def _project_on_graph(self) -> Tensor:
        pairs = list(zip(self.blocks, self.images, strict=True))
        on_parts = sum(block.pull(image, self.form.size) for block, image in pairs if block.operator is None)
        x = (self.x + on_parts) / self.inertia[:, 0]
        targets = torch.cat([image for block, image in pairs if block.operator is not None], -1)
        return x + times(targets - times(x, self.operator), self.correction)

    def _update(self, index: int, block: Block, b: Tensor) -> Tensor:
        """Move one block's auxiliary variables, and return its dual."""
        term = block.term
        image = block.apply(b, self.form.n_parts)
        offset = 0.0 if block.offset is None else block.offset
        v = 2 * image - self.images[index] - offset
        reach = self.step * self.n * (1.0 if term.mass is None else term.mass)
        step = nonzero_or_one(reach)
        if isinstance(term, PerspectiveTerm) and term.has_free_scale:
            x_s, h_s = self.scales[index]
            s = (x_s + h_s) / 2
            equal = term.equal_scales(2 * s - x_s)
            delta, prox = term.prox_with_own_scales(2 * s - h_s, v, step)
            delta = torch.where(reach > 0, delta, 2 * s - h_s)
            self.scales[index] = (x_s + self.mu * (equal - s), h_s + self.mu * (delta - s))
            dual = (v - prox) / step
        else:
            dual = term.dual(v, step)
        self.images[index] = self.images[index] + self.mu * (v - reach * dual + offset - image)
        return dual
