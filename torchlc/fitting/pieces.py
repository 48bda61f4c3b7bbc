"""Fitting a batch in pieces that keep nothing for the backward pass but their solutions.

A multinomial form is K² times as large as its table. Kept for every member, it would break any budget.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..exceptions import unwarned
from .problem import Fields, Problem, Start

Fitter = Callable[[Problem, Start | None], Fields]
_CONSTANT = ("outliers", "converged", "residual", "n_iter", "_restart")


def fit_in_pieces(fit: Fitter, problem: Problem, start: Start | None, pieces: list[slice]) -> Fields:
    found = []
    for piece in pieces:
        members = torch.arange(piece.start, piece.stop, device=problem.X.device)
        part = problem.subset(members)
        with torch.no_grad():
            fields = fit(part, start and start.take(members))
        names = [name for name in fields if name not in _CONSTANT]
        outputs = _FromSolution.apply(fit, part.map(Tensor.detach), fields, names, *part.leaves())
        found.append(fields | dict(zip(names, outputs, strict=True)))
    return {name: torch.cat([fields[name] for fields in found]) for name in found[0]}


class _FromSolution(torch.autograd.Function):
    """The backward pass builds the form again. It starts at the solution, and so takes no step."""

    @staticmethod
    def forward(
        ctx: Any, fit: Fitter, part: Problem, fields: Fields, names: list[str], *leaves: Tensor
    ) -> Any:
        coef = torch.cat([fields["coef"], fields["covariate_coef"], fields["intercept"].unsqueeze(-1)], -1)
        ctx.fit, ctx.part, ctx.names = fit, part, names
        ctx.start = Start(coef, fields["scale"][:, 0], fields["_restart"])
        ctx.save_for_backward(*leaves)
        ctx.set_materialize_grads(False)
        return tuple(fields[name].clone() for name in names)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        keeps_graph, is_wanted = torch.is_grad_enabled(), ctx.needs_input_grad[4:]
        with torch.enable_grad(), unwarned():
            # One leaf may be a function of another, and a view keeps their gradients apart.
            leaves = [leaf.view_as(leaf) for leaf in ctx.saved_tensors]
            fields = ctx.fit(ctx.part.with_leaves(leaves), ctx.start)
        pairs = zip(ctx.names, cotangents, strict=True)
        given = {
            name: cotangent
            for name, cotangent in pairs
            if cotangent is not None and fields[name].requires_grad
        }
        wanted = [leaf for leaf, flag in zip(leaves, is_wanted, strict=True) if flag]
        outputs = [fields[name] for name in given]
        found = iter(
            torch.autograd.grad(
                outputs, wanted, list(given.values()), create_graph=keeps_graph, allow_unused=True
            )
        )
        return None, None, None, None, *(next(found) if flag else None for flag in is_wanted)
