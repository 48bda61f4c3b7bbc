"""Derivatives of the solution, of any order, by the implicit function theorem.

The solution z = (x, u) is a stationary point of the augmented Lagrangian, so the Jacobian H of its
equation F(z, data) = 0 is symmetric. A derivative is the root of a linear equation with that same H.
`_Root` therefore calls itself for its own derivatives, and one direct solve serves them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.memory import chunks
from ..exceptions import ConvergenceError, ConvergenceWarning, warn
from ..terms.batched import Batched
from .driver import workspace
from .form import Form, Point
from .ledger import Outcome
from .linear import solve_coupled
from .opaque import count_transforms, opaque
from .options import Settings
from .working_set import minimise_any_width

# Shrinking the duals this much puts a row that sits on the edge of a kink inside it.
INWARD = 1 - 1e-10
# Rows of weight 0 keep an equation, which the derivative in that weight needs.
_LEAST_MASS = 1e-30

Tensors = tuple[Tensor, ...]
Equation = Callable[[Tensors, Tensors], Tensors]


@dataclass
class _Request(Batched):
    form: Form
    start: Point | None


def find_solution(form: Form, settings: Settings, start: Point | None) -> Outcome:
    """Solve, outside autograd."""

    def run(request: _Request, count: int) -> list[Tensor]:
        whole = request.form.with_batch(count)
        outcome = minimise_any_width(whole, settings, request.start and request.start.with_batch(count))
        outcome.point = _score_unweighted(whole, outcome.point)
        return outcome.leaves()

    request = _Request(form, start)
    is_plain = torch.is_inference_mode_enabled() and not torch._C._are_functorch_transforms_active()
    x, *duals, error, n_iter = run(request, len(form)) if is_plain else opaque(run, request, len(form))
    return Outcome(Point(x, tuple(duals)), error, n_iter)


def _score_unweighted(form: Form, point: Point) -> Point:
    """Rows of weight 0 do not bind the solver. Give them the loss's slope at their residual."""
    duals = list(point.duals)
    for index, block in enumerate(form.blocks[: form.n_losses]):
        if block.term.mass is not None and not block.term.mass.all():
            rows, step = block.rows(point.x, form.n_parts), torch.full_like(form.strength, 1e-6)
            for _ in range(2):
                slope = block.term.dual(rows.addcmul(step, duals[index]), step)
                duals[index] = torch.where(block.term.mass > 0, duals[index], slope)
    return Point(point.x, tuple(duals))


@dataclass
class _Linearisation(Batched):
    form: Form
    point: Point
    step: Tensor
    rhs: Point


def _apply_inverse(request: _Linearisation) -> tuple[Point, Tensor]:
    """``H⁻¹ rhs``, and whether that solve passed its check."""
    form, step, rhs = request.form, request.step, request.rhs
    triples = zip(form.blocks, form.rows(request.point.x), request.point.duals, strict=True)
    jacobians = [block.term.jacobian(rows + INWARD * step * dual, step) for block, rows, dual in triples]
    errors = tuple(
        part / step if block.term.mass is None else part / (step * (block.term.mass + _LEAST_MASS))
        for block, part in zip(form.blocks, rhs.duals, strict=True)
    )
    return solve_coupled(form, jacobians, Point(rhs.x - form.gradient(errors), errors), step)


@dataclass
class _Hessian:
    """Applies H⁻¹. Its tensors travel through `_Root` as arguments, so that autograd owns them."""

    template: _Linearisation
    count: int
    memory: int
    raises: bool

    def solve(self, constants: Sequence[Tensor], rhs: Sequence[Tensor]) -> Tensors:
        request = self.template.with_leaves([*constants, *rhs])
        return opaque(self._run, request, len(request.form))

    def _run(self, given: _Linearisation, count: int) -> list[Tensor]:
        request = _Linearisation(
            given.form.with_batch(count),
            given.point.with_batch(count),
            given.step.expand(count, 1),
            given.rhs.with_batch(count),
        )
        pieces = chunks(len(request.form), workspace(request.form), self.memory)
        parts = [_apply_inverse(request if len(pieces) == 1 else request.take(piece)) for piece in pieces]
        solved = torch.cat([part[1] for part in parts])
        if not solved.all():
            self._report(~solved & torch.cat(request.rhs.leaves(), -1).isfinite().all(-1))
        return [torch.cat(column) for column in zip(*(part[0].leaves() for part in parts), strict=True)]

    def _report(self, failed: Tensor) -> None:
        if not failed.any():
            return
        message = (
            f"The backward solve failed its residual check for {int(failed.sum())} of {len(failed)} fits, so "
            "their gradients are unreliable. The problem is nearly singular there; a small Ridge helps."
        )
        if self.raises:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)


@dataclass
class _Spec:
    """What `_Root` needs besides tensors. Its arguments are the root, H's constants, then the data."""

    equation: Equation
    hessian: _Hessian
    width: int
    varied: Sequence[bool] = ()

    def split(self, tensors: Sequence[Any]) -> tuple[Tensors, Tensors, Tensors]:
        middle = self.width + self.hessian.count
        return tuple(tensors[: self.width]), tuple(tensors[self.width : middle]), tuple(tensors[middle:])

    def solve(self, root: Tensors, constants: Tensors, data: Tensors, rhs: Tensors) -> Tensors:
        """The differentiable solution of ``H(root, data) s = rhs``."""
        width, equation = self.width, self.equation

        def linear(unknown: Tensors, given: Tensors) -> Tensors:
            at, target, inner = given[:width], given[width : 2 * width], given[2 * width :]
            (product,) = torch.func.vjp(lambda z: equation(z, inner), at)[1](unknown)
            return tuple(one - other for one, other in zip(product, target, strict=True))

        found = self.hessian.solve(constants, rhs)
        return _Root.apply(_Spec(linear, self.hessian, width), *found, *constants, *root, *rhs, *data)

    def pullback(self, root: Tensors, data: Tensors, chosen: list[int]) -> Callable[[Tensors], Tensors]:
        """The transposed derivative of the equation in the chosen data."""

        def in_chosen(*values: Tensor) -> Tensors:
            replaced = dict(zip(chosen, values, strict=True))
            return self.equation(root, tuple(replaced.get(index, old) for index, old in enumerate(data)))

        return torch.func.vjp(in_chosen, *(data[index] for index in chosen))[1]


class _Root(torch.autograd.Function):
    """Returns a known root of an equation, with the derivatives that being a root implies."""

    generate_vmap_rule = True

    @staticmethod
    def forward(spec: _Spec, *tensors: Tensor) -> Tensors:
        return tuple(tensor.clone() for tensor in tensors[: spec.width])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.spec = inputs[0]
        saved = (*output, *inputs[1 + ctx.spec.width :])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        spec: _Spec = ctx.spec
        root, constants, data = spec.split(ctx.saved_tensors)
        chosen = [index for index, needed in enumerate(spec.split(ctx.needs_input_grad[1:])[2]) if needed]
        rhs = tuple(-cotangent for cotangent in cotangents)
        found = (
            spec.solve(root, constants, data, rhs)
            if torch.is_grad_enabled()
            else spec.hessian.solve(constants, rhs)
        )
        gradients = dict(zip(chosen, spec.pullback(root, data, chosen)(found), strict=True))
        return (None,) * (1 + len(root) + len(constants)) + tuple(map(gradients.get, range(len(data))))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensors:
        spec: _Spec = ctx.spec
        root, constants, data = spec.split(ctx.saved_tensors)
        moved = spec.split(tangents)[2]
        chosen = [
            index
            for index, tensor in enumerate(data)
            if moved[index] is not None and tensor.is_floating_point()
        ]
        # Forward mode cannot nest here, so transpose the pullback, which is linear.
        pullback = spec.pullback(root, data, chosen)
        zeros = tuple(torch.zeros_like(part) for part in root)
        (change,) = torch.func.vjp(pullback, zeros)[1](tuple(moved[index] for index in chosen))
        return spec.solve(root, constants, data, tuple(-part for part in change))


def _refuse_nested_forward_mode() -> None:
    """PyTorch runs a custom `jvp` with forward mode off, so an outer level would get zeros in silence."""
    if count_transforms("Jvp") > 1:
        raise NotImplementedError(
            "solve cannot be differentiated in forward mode twice. "
            "Use torch.func.hessian, or jacrev for one level."
        )


def attach_derivatives(form: Form, point: Point, step: Tensor, memory: int, raises: bool) -> Point:
    """`point` as a differentiable function of the tensors in `form`."""
    _refuse_nested_forward_mode()
    shape = form.map(lambda _: _PLACEHOLDER)

    def equation(root: Tensors, data: Tensors) -> Tensors:
        problem, gamma = shape.with_leaves(data[1:]), data[0]
        duals, errors = [], []
        for block, rows, dual in zip(problem.blocks, problem.rows(root[0]), root[1:], strict=True):
            duals.append(block.term.dual(rows + (INWARD * gamma) * dual, gamma))
            weight = gamma if block.term.mass is None else gamma * (block.term.mass + _LEAST_MASS)
            errors.append(weight * (duals[-1] - dual))
        return problem.gradient(duals), *errors

    data, root = form.leaves(), point.leaves()
    constants = [*(tensor.detach() for tensor in data), *root, step]
    blank = point.map(lambda _: _PLACEHOLDER)
    hessian = _Hessian(_Linearisation(shape, blank, _PLACEHOLDER, blank), len(constants), memory, raises)
    return point.with_leaves(_Root.apply(_Spec(equation, hessian, len(root)), *root, *constants, step, *data))


_PLACEHOLDER = torch.empty(0, device="cpu")
