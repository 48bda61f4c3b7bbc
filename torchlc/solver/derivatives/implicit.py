"""The derivatives of a solution, from its optimality conditions by the implicit function theorem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.batched import Batched, gather
from ..._support.checks import plain
from ..._support.internals import is_transformed
from ..dense import first, with_zero_row
from ..form import Form, Point, certificate_step
from ..general.linear import solve_coupled
from ..ledger import Outcome
from ..support.smooth import SmoothForm
from ..support.system import support_system
from ..ties import follow_choice
from .roots import Conditions, Tensors, with_derivatives

# Shrinking the duals this much puts a row that sits on the edge of a kink inside it.
_INWARD = 1 - 1e-10
# Rows of weight 0 keep an equation, which the derivative in that weight needs.
_LEAST_MASS = 1e-30
# A backward solve may miss its right-hand side by this share.
_SOLVED = 1e-6


def wants_derivatives(record: Batched) -> bool:
    return is_transformed() or (torch.is_grad_enabled() and any(t.requires_grad for t in record.leaves()))


def attach_derivatives(form: Form, outcome: Outcome, memory: int | None, raises: bool) -> Point:
    """The outcome's point as a differentiable function of the tensors in `form`."""
    smooth = SmoothForm.of(form)
    point = outcome.point
    if smooth is not None and plain(outcome.is_regular).all():
        return _attach_on_support(smooth, point, memory, raises)
    conditions = _ProxConditions(form, certificate_step(form, point).detach())
    point = point.with_leaves(with_derivatives(conditions, tuple(point.leaves()), memory, raises))
    if smooth is not None and plain(outcome.is_tied).any():
        point = follow_choice(form, smooth, point, outcome.is_tied)
    # Without a prox, a dual is no unknown of the equation but a function of x.
    duals = (
        dual if block.term.has_prox else block.term.dual(block.rows(point.x, form.n_parts), conditions.step)
        for block, dual in zip(form.blocks, point.duals, strict=True)
    )
    return Point(point.x, tuple(duals))


def _attach_on_support(smooth: SmoothForm, point: Point, memory: int | None, raises: bool) -> Point:
    """The root is x, the multiplier and the scale. The penalties' duals stay constants."""
    root = (point.x, smooth.multiplier_of(point), smooth.map(Tensor.detach).scale_of(point))
    x, _, scale = with_derivatives(_SupportConditions(smooth, point.x.sign()), root, memory, raises)
    return Point(x, (smooth.loss.score(smooth.rows(x), scale), *point.duals[1:]))


@dataclass
class _SupportConditions(Conditions):
    """The gradient of the Lagrangian in (x, multiplier, scale), with x held at 0 off the support."""

    smooth: SmoothForm
    signs: Tensor

    def shape(self) -> tuple[int, int]:
        width, n = self.smooth.shape
        return (width if self.smooth.ridge is not None else min(width, 2 * n)), n

    def equation(self, root: Tensors) -> Tensors:
        smooth = self.smooth
        x, multiplier, scale = root
        score = smooth.loss.score(smooth.rows(x), scale)
        gradient = smooth.gradient(x, score, multiplier) + smooth.l1 * self.signs
        if not smooth.loss.has_free_scale:
            return gradient, smooth.gap(x), scale.clone()
        return gradient, smooth.gap(x), (smooth.loss.mass * (1 - score * score)).sum(-1, keepdim=True) / 2

    def solve(self, root: Tensors, rhs: Tensors) -> tuple[Tensors, Tensor]:
        x, _, scale = root
        on_x, on_multiplier, on_scale = rhs
        smooth = self.smooth
        loss = self.smooth.loss
        columns, real = first(x.logical_or(smooth.l1 == 0))
        rows = smooth.rows(x)
        size = columns.shape[1]
        score = loss.score(rows, scale)
        # The scale enters as one more column. Where it is not free, that column is held like the padding.
        design = torch.cat([smooth.block.on_columns(columns), -score.unsqueeze(1)], 1)
        is_free = torch.constant_pad_nd(real, (0, 1), loss.has_free_scale)
        ridge = smooth.ridge_on(columns)
        ridge = None if ridge is None else torch.constant_pad_nd(ridge, (0, 1))
        border = with_zero_row(gather(smooth.constraint, columns))
        system = support_system(design, loss.hessian_times(design, rows, score, scale), ridge, border)

        is_used = torch.constant_pad_nd(is_free, (0, border.shape[2]), True)
        target = (torch.cat([on_x.gather(1, columns), on_scale, on_multiplier], 1) * is_used).unsqueeze(1)
        solution = system.solve(target, is_free) * is_used.unsqueeze(1)
        miss = ((system.times(solution) - target)[:, 0] * is_used).abs().amax(1)
        move, growth, change = solution[:, 0].split([size, 1, border.shape[2]], 1)
        found = (torch.zeros_like(x).scatter(1, columns, move), change, growth)
        return found, miss <= _SOLVED * target.abs().amax((1, 2))


@dataclass
class _ProxConditions(Conditions):
    """The gradient of the augmented Lagrangian in x and all duals. It asks nothing of a term but its prox."""

    form: Form
    step: Tensor

    def shape(self) -> tuple[int, int]:
        return self.form.size, self.form.n_rows

    def equation(self, root: Tensors) -> Tensors:
        form = self.form
        step = self.step
        duals = []
        errors = []
        for block, rows, dual in zip(form.blocks, form.rows(root[0]), root[1:], strict=True):
            duals.append(block.term.dual(block.term.pushed(rows, _INWARD * step, dual), step))
            weight = step if block.term.mass is None else step * (block.term.mass + _LEAST_MASS)
            errors.append(weight * (duals[-1] - dual) if block.term.has_prox else 0 * dual)
        return form.gradient(duals), *errors

    def solve(self, root: Tensors, rhs: Tensors) -> tuple[Tensors, Tensor]:
        form = self.form.with_batch(len(root[0]))
        step = self.step.expand(len(root[0]), 1)
        triples = zip(form.blocks, form.rows(root[0]), root[1:], strict=True)
        jacobians = [b.term.jacobian(b.term.pushed(rows, _INWARD * step, u), step) for b, rows, u in triples]
        errors = tuple(
            part / step if block.term.mass is None else part / (step * (block.term.mass + _LEAST_MASS))
            for block, part in zip(form.blocks, rhs[1:], strict=True)
        )
        found, solved = solve_coupled(form, jacobians, Point(rhs[0] - form.gradient(errors), errors), step)
        duals = (
            u if block.term.has_prox else 0 * u for block, u in zip(form.blocks, found.duals, strict=True)
        )
        return (found.x, *duals), solved
