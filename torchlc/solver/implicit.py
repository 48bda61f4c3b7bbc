"""The derivatives of a solution, from its optimality conditions by the implicit function theorem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.checks import plain
from .._support.internals import is_transformed
from ..terms.batched import Batched, gather
from .dense import first
from .form import Form, Point, certificate_step
from .ledger import Outcome
from .linear import solve_coupled
from .roots import Conditions, Tensors, with_derivatives
from .support import PINNED, SmoothForm, SupportSystem
from .ties import follow_choice

# Shrinking the duals this much puts a row that sits on the edge of a kink inside it.
_INWARD = 1 - 1e-10
# Rows of weight 0 keep an equation, which the derivative in that weight needs.
_LEAST_MASS = 1e-30


def wants_derivatives(record: Batched) -> bool:
    return is_transformed() or (torch.is_grad_enabled() and any(t.requires_grad for t in record.leaves()))


def attach_derivatives(form: Form, outcome: Outcome, memory: int | None, raises: bool) -> Point:
    """The outcome's point as a differentiable function of the tensors in `form`."""
    smooth, point = SmoothForm.of(form), outcome.point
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
    """The root is x, the score, the multiplier and the scale. The penalties' duals stay constants."""
    x, score = point.x, point.duals[0]
    multiplier = x[:, :0].clone() if smooth.constraint is None else point.duals[-1]
    scale = torch.ones_like(x[:, :1])
    if smooth.loss.has_free_scale:
        fixed = smooth.map(Tensor.detach)
        inliers = fixed.loss.inlier_mass(score) * score
        scale = (inliers * fixed.rows(x)).sum(-1, keepdim=True) / (inliers * score).sum(-1, keepdim=True)
    x, _, scale = with_derivatives(
        _SupportConditions(smooth, x.sign()), (x, multiplier, scale), memory, raises
    )
    return Point(x, (smooth.loss.score(smooth.rows(x), scale), *point.duals[1:]))


@dataclass
class _SupportConditions(Conditions):
    """The gradient of the Lagrangian in (x, multiplier, scale), with x held at 0 off the support."""

    smooth: SmoothForm
    signs: Tensor

    def shape(self) -> tuple[int, int]:
        width, n = self.smooth.design.shape[1:]
        return min(width, 2 * n), n

    def equation(self, root: Tensors) -> Tensors:
        smooth, (x, multiplier, scale) = self.smooth, root
        score = smooth.loss.score(smooth.rows(x), scale)
        weighted = smooth.loss.mass * score
        gradient = smooth.gradient(x, weighted, multiplier).addcmul(smooth.l1, self.signs)
        gap = smooth.gap(x)
        if smooth.loss.has_free_scale:
            return (
                gradient,
                gap,
                smooth.loss.mass.addcmul(weighted, score, value=-1).sum(-1, keepdim=True) / 2,
            )
        return gradient, gap, scale.clone()

    def solve(self, root: Tensors, rhs: Tensors) -> tuple[Tensors, Tensor]:
        smooth, loss, (x, _, scale), (on_x, on_multiplier, on_scale) = (
            self.smooth,
            self.smooth.loss,
            root,
            rhs,
        )
        columns, real = first(x.logical_or(smooth.l1.logical_not()))
        rows, size = smooth.rows(x), columns.shape[1]
        score, design = loss.score(rows, scale), gather(smooth.design, columns)
        # The scale enters as one more column. Where it is not free, that column is held like the padding.
        design = torch.cat([design, score.neg().unsqueeze(1)], 1)
        is_held = torch.constant_pad_nd(~real, (0, 1), not loss.has_free_scale)
        gram = loss.hessian_times(design, rows, score, scale).bmm(design.mT)
        ridge = None if smooth.ridge is None else torch.constant_pad_nd(gather(smooth.ridge, columns), (0, 1))
        border = smooth.constraint
        if border is not None:
            border = torch.constant_pad_nd(gather(border, columns), (0, 0, 0, 1))
        system, target = (
            SupportSystem(gram, None, ridge, border),
            torch.cat([on_x.gather(1, columns), on_scale], 1),
        )
        gap = -on_multiplier.unsqueeze(1)
        move, change = system.solve(target.unsqueeze(1), is_held.to(x.dtype) * PINNED, gap)
        move = move.squeeze(1).masked_fill(is_held, 0)
        change = on_multiplier if change is None else change.squeeze(1)
        found = (torch.zeros_like(x).scatter_(1, columns, move[:, :size]), change, move[:, size:])
        return found, system.least_pivot().squeeze(1) > 1e-12


@dataclass
class _ProxConditions(Conditions):
    """The gradient of the augmented Lagrangian in x and all duals. It asks nothing of a term but its prox."""

    form: Form
    step: Tensor

    def shape(self) -> tuple[int, int]:
        return self.form.size, self.form.n_rows

    def equation(self, root: Tensors) -> Tensors:
        form, step, duals, errors = self.form, self.step, [], []
        for block, rows, dual in zip(form.blocks, form.rows(root[0]), root[1:], strict=True):
            duals.append(block.term.dual(block.term.pushed(rows, _INWARD * step, dual), step))
            weight = step if block.term.mass is None else step * (block.term.mass + _LEAST_MASS)
            errors.append(weight * (duals[-1] - dual) if block.term.has_prox else 0 * dual)
        return form.gradient(duals), *errors

    def solve(self, root: Tensors, rhs: Tensors) -> tuple[Tensors, Tensor]:
        form, step = self.form.with_batch(len(root[0])), self.step.expand(len(root[0]), 1)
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
