"""The penalties that have kernels, as their levels at lam = 1."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...data.compositions import column_deviations
from ...penalties import GroupL2, Penalty, Ridge
from ...penalties.base import Multiple, Sum
from ...penalties.norms import ByPart, WeightedPenalty
from ...solver.kernels.records import Array
from ..problem import Problem


class Summand(NamedTuple):
    """`kind` is "l1", "ridge" or "group_level", and `level` is (B or 1, p or groups)."""

    kind: str
    level: Tensor


def _leaves(penalty: Penalty) -> list[Penalty]:
    if isinstance(penalty, Sum):
        return [leaf for member in penalty._members() for leaf in _leaves(member)]
    return _leaves(penalty.penalty) if isinstance(penalty, Multiple) else [penalty]


def _has_groups(leaf: Penalty, problem: Problem) -> bool:
    return isinstance(leaf, GroupL2) or (isinstance(leaf, ByPart) and bool(problem.class_shape))


def are_covered(problem: Problem) -> bool:
    leaves = _leaves(problem.penalty)
    are_plain = all(isinstance(leaf, WeightedPenalty) and not leaf._has_operator for leaf in leaves)
    return are_plain and sum(_has_groups(leaf, problem) for leaf in leaves) <= 1


def group_of(problem: Problem) -> Array:
    """Each part's group, or nothing."""
    for leaf in _leaves(problem.penalty):
        if _has_groups(leaf, problem):
            return (
                leaf.groups.numpy(force=True) if isinstance(leaf, GroupL2) else np.arange(problem.X.shape[-1])
            )
    return np.zeros(0, np.int64)


def summands(problem: Problem) -> list[Summand]:
    """In the penalty's own order, with `standardize` taken into their levels."""
    found = _summands(problem.penalty, problem, problem.X.new_ones(1, 1))
    if not problem.standardize:
        return found
    deviations = column_deviations(problem.X, problem.weight)
    return [
        Summand(kind, level * (deviations.square() if kind == "ridge" else deviations))
        for kind, level in found
    ]


def _summands(penalty: Penalty, problem: Problem, factor: Tensor) -> list[Summand]:
    if isinstance(penalty, Sum):
        return [summand for member in penalty._members() for summand in _summands(member, problem, factor)]
    if isinstance(penalty, Multiple):
        return _summands(penalty.penalty, problem, factor * problem.lookup(penalty, "multiplier"))
    assert isinstance(penalty, WeightedPenalty)
    weights = problem.lookup(penalty, "weights")
    level = (
        factor.expand(-1, penalty._n_weights(problem.X.shape[-1])) if weights is None else factor * weights
    )
    kind = "group_level" if _has_groups(penalty, problem) else "ridge" if isinstance(penalty, Ridge) else "l1"
    return [Summand(kind, level)]


def by_group(values: Array, codes: Array, count: int) -> Array:
    """Sums (B, groups) of values (B, K, p) over the classes and each group's parts."""
    places = codes + count * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.sum(1).ravel(), count * len(values)).reshape(-1, count)


def group_directions(coef: Array, codes: Array, count: int) -> Array:
    """The gradient (B, K, p) of the groups' norms, and 0 where a group is 0."""
    return coef / np.maximum(np.sqrt(by_group(coef * coef, codes, count)), 1e-300)[:, None, codes]
