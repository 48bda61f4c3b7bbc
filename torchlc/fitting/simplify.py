"""What no engine needs to know of: an offset that y can take up, and infinite weights in a penalty."""

from dataclasses import replace

import torch
from torch import Tensor

from .._support.batched import join
from .._support.checks import plain
from ..penalties import Penalty
from .problem import Problem


def simplified(problem: Problem) -> tuple[Problem, Tensor | None]:
    """A problem with the same solutions, and the parts (B or 1, p) that it has left out, if any."""
    if problem.offset is not None and problem.loss._is_of_residuals:
        problem = replace(problem, y=problem.y - problem.offset, offset=None)
    if not problem.has_infinite_weights:
        return problem, None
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
    constraints = problem.constraints
    if isinstance(constraints, str):
        constraints = problem.X.new_ones(1, problem.X.shape[-1], 1)
    leaves = problem.penalty._leaves(problem.lam)
    if all(leaf.penalty._stage and not leaf.penalty._has_operator for leaf in leaves):
        # Where every term is least at 0, a part without a column stays there. This is the far cheaper way.
        is_out = join([rows.unsqueeze(1) for _, rows in held], 1).any(1)
        constraints = None if constraints is None else constraints * ~is_out.unsqueeze(2)
        return replace(problem, X=problem.X * ~is_out.unsqueeze(1), constraints=constraints), is_out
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
