"""What no engine needs to know of: an offset that y can take up, the levels of many outcomes, infinite
weights, and units for the parts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._support.batched import join
from .._support.checks import plain
from .._support.groups import Groups
from .._support.memory import chunks
from ..data.compositions import column_deviations
from ..losses.multitask import MultiTask, centres_of
from ..losses.regression import ScaledLoss
from ..penalties.summands import Summand
from .problem import Fields, Problem, Start


@dataclass
class Simplified:
    """The coefficients of the original problem are those of this one times `factor` (B or 1, p), and its
    intercepts those of this one plus `centre` (B or 1, K)."""

    problem: Problem
    factor: Tensor | None = None
    centre: Tensor | None = None

    @property
    def is_original(self) -> bool:
        return self.factor is None and self.centre is None

    def start(self, start: Start) -> Start:
        coef = start.coef
        width = coef.shape[2]
        if self.factor is not None:
            inverse = self.factor.detach().reciprocal().nan_to_num(posinf=0.0).unsqueeze(1)
            coef = coef * torch.constant_pad_nd(inverse, (0, width - inverse.shape[2]), 1.0)
        if self.centre is not None:
            coef = coef - torch.constant_pad_nd(self.centre.unsqueeze(2), (width - 1, 0))
        return replace(start, coef=coef)

    def restore(self, fields: Fields) -> Fields:
        if self.factor is not None:
            factor = self.factor.unsqueeze(1) if self.problem.class_shape else self.factor
            fields = fields | {"coef": fields["coef"] * factor}
        if self.centre is not None:
            fields = fields | {"intercept": fields["intercept"] + self.centre}
        return fields


def pieces_of(problem: Problem, memory: int | None) -> Iterator[tuple[Tensor, Problem]] | None:
    """Parts of the batch with their members, where it cannot be taken whole without too many copies of X."""
    if problem.designs:
        return problem.by_design()
    if len(problem.X) > 1 or not _needs_own_tables(problem):
        return None
    pieces = chunks(len(problem), 32 * problem.X.numel(), memory, problem.X.device)
    if len(pieces) == 1:
        return None
    # The members of a path share one such copy.
    if (paths := problem.paths()) is not None:
        return ((members, problem.path_of(members)) for members in paths.T)
    members = torch.arange(len(problem), device=problem.X.device)
    return ((members[piece], problem.subset(members[piece])) for piece in pieces)


def _needs_own_tables(problem: Problem) -> bool:
    """Whether `simplified` gives the members different factors for the parts."""
    if problem.standardize and not problem.has_entrywise_penalty and len(problem.weight) > 1:
        return True
    weights = [summand.weights for summand in problem.penalty] if problem.has_infinite_weights else []
    return any(isinstance(each, Tensor) and len(each) > 1 for each in weights)


def simplified(problem: Problem) -> Simplified:
    if problem.offset is not None and isinstance(problem.loss, ScaledLoss | MultiTask):
        problem = replace(problem, y=problem.y - problem.offset, offset=None)
    centre = None
    if isinstance(problem.loss, MultiTask) and problem.intercept:
        # The engines have one unit for all outcomes, in which a high level would drown the others' spread.
        centre = centres_of(problem.y.detach(), problem.weight.detach())
        problem = replace(problem, y=problem.y - centre.unsqueeze(1))
    factor = None
    # An entrywise penalty takes the deviations into its levels, so members with their own weights keep one
    # table.
    if problem.standardize and not problem.has_entrywise_penalty:
        factor = column_deviations(problem.X, problem.weight).reciprocal()
        problem = replace(_with_parts_times(problem, factor), standardize=False)
    if problem.has_infinite_weights:
        problem, is_kept = _without_infinite_weights(problem)
        if is_kept is not None:
            problem = _with_parts_times(problem, is_kept)
            factor = is_kept if factor is None else factor * is_kept
    return Simplified(problem, factor, centre)


def _constraint_matrix(problem: Problem) -> Tensor | None:
    is_zero_sum = isinstance(problem.constraints, str)
    return (
        problem.X.new_ones(1, problem.X.shape[-1], 1)
        if is_zero_sum
        else cast(Tensor | None, problem.constraints)
    )


def _with_parts_times(problem: Problem, factor: Tensor) -> Problem:
    constraints = _constraint_matrix(problem)
    constraints = None if constraints is None else constraints * factor.unsqueeze(2)
    bounds = None if problem.bounds is None else problem.bounds.divided(factor)
    return replace(problem, X=problem.X * factor.unsqueeze(1), constraints=constraints, bounds=bounds)


def _without_infinite_weights(problem: Problem) -> tuple[Problem, Tensor | None]:
    """They become constraints; or else the result says which parts (B or 1, p) keep their column."""
    summands = []
    held = []
    for summand in problem.penalty:
        if isinstance(summand.weights, Tensor):
            is_infinite = summand.weights.isinf()
            held.append(
                (summand, is_infinite if summand.groups is None else _by_row(summand.groups, is_infinite))
            )
            finite = summand.weights.masked_fill(is_infinite, 0)
            # Any weight would do in its place. The largest keeps the certificate's unit.
            largest = finite.detach().amax(-1, keepdim=True)
            summand = replace(summand, weights=torch.where(is_infinite, largest + (largest == 0), finite))
        summands.append(summand)
    problem = replace(problem, penalty=tuple(summands), has_infinite_weights=False)
    if all(summand.is_plain for summand in summands):
        # Where every term is least at 0, a part without a column stays there. This is the far cheaper way.
        return problem, (~join([rows.unsqueeze(1) for _, rows in held], 1).any(1)).double()
    constraints = _constraint_matrix(problem)
    columns = [] if constraints is None else [constraints]
    columns += [_as_constraints(problem, summand, rows) for summand, rows in held]
    return replace(problem, constraints=join(columns, 2)), None


def _by_row(groups: Groups, by_group: Tensor) -> Tensor:
    assert groups.codes is not None
    return by_group[:, groups.codes[0]]


def _as_constraints(problem: Problem, summand: Summand, is_held: Tensor) -> Tensor:
    """C (B or 1, p, K) that holds these rows of the summand's operator at 0."""
    rows = plain(is_held).reshape(-1, is_held.shape[-1]).any(0).nonzero()[:, 0]
    operator = summand.dense_operator(problem.X)
    if operator is None:
        chosen = (rows.unsqueeze(1) == torch.arange(is_held.shape[-1], device=rows.device)).to(problem.X)
    else:
        chosen = operator[..., rows, :]
    return (chosen * is_held[:, rows].unsqueeze(2)).mT
