"""What no engine needs to know of: an offset that y can take up, infinite weights, and units for the
parts."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._support.batched import join
from .._support.checks import plain
from ..data.compositions import column_deviations
from ..penalties import Penalty
from .problem import Fields, Problem, Start


@dataclass
class Simplified:
    """The coefficients of the original problem are those of this one times `factor` (B or 1, p), if it has
    one."""

    problem: Problem
    factor: Tensor | None = None

    def start(self, start: Start) -> Start:
        if self.factor is None:
            return start
        inverse = self.factor.detach().reciprocal().nan_to_num(posinf=0.0).unsqueeze(1)
        return replace(
            start,
            coef=start.coef
            * torch.constant_pad_nd(inverse, (0, start.coef.shape[2] - inverse.shape[2]), 1.0),
        )

    def restore(self, fields: Fields) -> Fields:
        if self.factor is None:
            return fields
        return fields | {
            "coef": fields["coef"] * (self.factor.unsqueeze(1) if self.problem.class_shape else self.factor)
        }


def simplified(problem: Problem) -> Simplified:
    if problem.offset is not None and problem.loss._is_of_residuals:
        problem = replace(problem, y=problem.y - problem.offset, offset=None)
    factor = None
    # An entrywise penalty takes the deviations into its levels, so members with their own weights keep one
    # table.
    if problem.standardize and not problem.penalty._is_entrywise:
        factor = column_deviations(problem.X, problem.weight).reciprocal()
        problem = replace(_with_parts_times(problem, factor), standardize=False)
    if problem.has_infinite_weights:
        problem, is_kept = _without_infinite_weights(problem)
        if is_kept is not None:
            problem, factor = (
                _with_parts_times(problem, is_kept),
                is_kept if factor is None else factor * is_kept,
            )
    return Simplified(problem, factor)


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
    return replace(problem, X=problem.X * factor.unsqueeze(1), constraints=constraints)


def _without_infinite_weights(problem: Problem) -> tuple[Problem, Tensor | None]:
    """They become constraints; or else the result says which parts (B or 1, p) keep their column."""
    settings, held = list(problem.settings), []
    for place, (owner, name) in enumerate(problem.setting_keys):
        if name == "weights" and isinstance(owner, Penalty):
            is_infinite = settings[place].isinf()
            held.append((owner, owner._rows_of(is_infinite)))
            finite = settings[place].masked_fill(is_infinite, 0)
            # Any weight would do in its place. The largest keeps the certificate's unit.
            largest = finite.detach().amax(-1, keepdim=True)
            settings[place] = torch.where(is_infinite, largest + (largest == 0), finite)
    problem = replace(problem, settings=tuple(settings), has_infinite_weights=False)
    leaves = problem.penalty._leaves(problem.lam)
    if all(leaf.penalty._stage and not leaf.penalty._has_operator for leaf in leaves):
        # Where every term is least at 0, a part without a column stays there. This is the far cheaper way.
        return problem, (~join([rows.unsqueeze(1) for _, rows in held], 1).any(1)).double()
    constraints = _constraint_matrix(problem)
    columns = [] if constraints is None else [constraints]
    columns += [_as_constraints(problem, owner, rows) for owner, rows in held]
    return replace(problem, constraints=join(columns, 2)), None


def _as_constraints(problem: Problem, penalty: Penalty, is_held: Tensor) -> Tensor:
    """C (B or 1, p, K) that holds these rows of the penalty's operator at 0."""
    rows = plain(is_held).reshape(-1, is_held.shape[-1]).any(0).nonzero()[:, 0]
    operator = problem.lookup(penalty, "operator")
    if operator is None:
        operator = penalty._dense_operator(problem.X)
    if operator is None:
        chosen = (rows.unsqueeze(1) == torch.arange(is_held.shape[-1], device=rows.device)).to(problem.X)
    else:
        chosen = operator[..., rows, :]
    return (chosen * is_held[:, rows].unsqueeze(2)).mT
