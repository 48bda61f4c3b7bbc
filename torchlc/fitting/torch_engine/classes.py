"""A problem of K classes or outcomes as an ordinary one, with K n rows and K p coefficients, and its fit read
back."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.batched import join
from ...data.compositions import column_deviations
from ...outcomes.classes import class_weights
from ...outcomes.many import emphasis_of
from ...solver.form import Form, Point
from ...terms.base import Block
from ...terms.classes import ClassDesign, helmert
from ...terms.sparse import Operator, SparseMatrix
from ..problem import Problem, Start

# The solver's logit for a class without samples, and how far below the others its intercept is reported.
_BARRED = -1e3
_MISSING = 30.0


def _contrasts(problem: Problem) -> Tensor:
    """(1, K, K - 1) for classes. Outcomes have free variables of their own, and so the identity."""
    count = problem.n_classes
    if problem.loss._outcome.is_many:
        return torch.eye(count, dtype=problem.X.dtype, device=problem.X.device).unsqueeze(0)
    return helmert(count, problem.X)


def stack_form(form: Form, problem: Problem) -> tuple[Form, ClassDesign]:
    """The form of one class's columns, for all classes; and its design. Its loss has them all already."""
    count = problem.n_classes
    loss, *others = form.blocks
    design = ClassDesign(loss.matrix, _contrasts(problem), form.n_parts)
    size = design.shape[1]
    blocks = [replace(loss, operator=design)]
    for block in others:
        operator = _for_each_class(block.resized(form.n_parts), count)
        blocks.append(Block(block.term.for_classes(count), operator).resized(size))
    return replace(form, blocks=tuple(blocks), n_parts=count * form.n_parts, size=size), design


def _for_each_class(block: Block, count: int) -> Operator | None:
    """The block-diagonal of `count` copies of its operator."""
    if isinstance(block.operator, SparseMatrix):
        return block.operator.repeated(count)
    if block.operator is None:
        return None
    identity = torch.eye(count, dtype=block.matrix.dtype, device=block.matrix.device)
    return (identity[:, None, :, None] * block.matrix[:, None, :, None]).flatten(3).flatten(1, 2)


@dataclass
class Stacking:
    """`problem` is centred, and has the intercept as its last covariate. In its form, the free variables
    are the `contrasts` of the classes, for each of those."""

    original: Problem
    problem: Problem
    contrasts: Tensor
    means: Tensor
    is_missing: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Stacking":
        X = problem.X
        weight = problem.weight
        n = problem.y.shape[1]
        free = [] if problem.covariates is None else [problem.covariates]
        blocks = []
        means = []
        for block in (X, *free):
            metric = (weight if len(weight) == len(block) else weight.mean(0, keepdim=True))[:, None]
            means.append((metric @ block).detach() * problem.intercept)
            blocks.append(block - means[-1])
        blocks += [X.new_ones(1, n, 1)] * problem.intercept
        is_missing = (class_weights(problem.y, weight) == 0) & (
            problem.intercept and problem.loss._outcome.is_classification
        )
        stacked = replace(
            problem,
            X=blocks[0],
            covariates=join(blocks[1:], 2) if blocks[1:] else None,
            intercept=False,
            deviations=column_deviations(X, weight) if problem.standardize else None,
            settings=problem.settings | {(problem.loss, "barrier"): is_missing.to(X.dtype) * _BARRED},
        )
        return cls(problem, stacked, _contrasts(problem)[0], join(means, 2), is_missing)

    def raw_point(self, start: Start) -> Point:
        """The start in the variables of `problem`."""
        p = self.original.X.shape[-1]
        slopes = start.coef[..., :-1]
        intercept = start.coef[..., -1:]
        free = [slopes[..., p:]]
        if self.original.intercept:
            free.append(intercept + (slopes * self.means).sum(-1, keepdim=True))
        by_contrast = self.contrasts.mT @ torch.cat(free, -1)
        return Point(torch.cat([slopes[..., :p].flatten(1), by_contrast.flatten(1)], -1), (start.duals,))

    def restore(self, fields: dict[str, Tensor]) -> dict[str, Tensor]:
        count, n_free = self.contrasts.shape
        n = self.original.weight.shape[-1]
        coef = fields["coef"].unflatten(1, (count, -1))
        free = fields["covariate_coef"]
        by_class = self.contrasts @ free.view(len(free), n_free, free.shape[1] // n_free)
        slopes = by_class
        intercept = torch.zeros_like(coef[..., 0])
        if self.original.intercept:
            slopes = by_class[..., :-1]
            intercept = by_class[..., -1] - (torch.cat([coef, slopes], -1) * self.means).sum(-1)
        if self.original.intercept and n_free < count:
            intercept = intercept - intercept.mean(-1, keepdim=True)
            lowest = intercept.masked_fill(self.is_missing, torch.inf).amin(-1, keepdim=True)
            intercept = torch.where(self.is_missing, lowest.detach() - _MISSING, intercept)
        score = fields["score"].unflatten(1, (count, n)).mT / count
        if n_free == count:
            score = score * emphasis_of(self.original.y, self.original.weight)
        return fields | {
            "coef": coef,
            "covariate_coef": slopes,
            "intercept": intercept,
            "score": score,
            "outliers": fields["outliers"][:, :n],
            "mean_shift": fields["mean_shift"][:, :n],
        }
