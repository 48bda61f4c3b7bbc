"""The penalties that have kernels, as their levels at lam = 1."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...data.compositions import column_deviations
from ...penalties.summands import Summand
from ...solver.kernels.memory.records import NO_DATA, Array, Data
from ..problem import Problem


class Level(NamedTuple):
    """`name` is "l1", "ridge" or "group_level", and `values` is (B or 1, p or groups)."""

    name: str
    values: Tensor


def _name_of(summand: Summand, problem: Problem) -> str:
    """With one class, a norm across the classes is L1."""
    if summand.kind == "groups" or (summand.kind == "classes" and problem.class_shape):
        return "group_level"
    return "ridge" if summand.kind == "ridge" else "l1"


def are_covered(problem: Problem) -> bool:
    n_with_groups = 0
    for summand in problem.penalty:
        if not summand.is_plain:
            return False
        n_with_groups += _name_of(summand, problem) == "group_level"
    return n_with_groups <= 1


def group_of(problem: Problem) -> Array:
    """Each part's group, or nothing."""
    for summand in problem.penalty:
        if summand.groups is not None and summand.groups.codes is not None:
            return summand.groups.codes.numpy(force=True)[0]
        if _name_of(summand, problem) == "group_level":
            return np.arange(problem.X.shape[-1], dtype=np.int64)
    return NO_DATA.group_of


def levels_of(problem: Problem) -> list[Level]:
    """In the penalty's own order, with `standardize` taken into them. None shares the caller's memory."""
    X = problem.X
    deviations = column_deviations(X, problem.weight) if problem.standardize else None
    levels = []
    for summand in problem.penalty:
        values = X.new_ones(1, summand.n_weights(X.shape[-1])) if summand.weights is None else summand.weights
        assert isinstance(values, Tensor)
        if summand.multipliers or summand.weights is not None:
            values = values * summand.factor(X)
        if deviations is not None:
            values = values * (deviations.square() if summand.kind == "ridge" else deviations)
        levels.append(Level(_name_of(summand, problem), values))
    return levels


def has_kinks_everywhere(data: Data) -> bool:
    """Whether L1 or a group can hold every part at 0."""
    is_in_group = data.group_level[:, data.group_of] > 0 if len(data.group_of) else False
    return bool(((data.l1 > 0) | is_in_group).all())


def by_group(values: Array, codes: Array, count: int) -> Array:
    """Sums (B, groups) of values (B, K, p) over the classes and each group's parts."""
    places = codes + count * np.arange(len(values), dtype=np.int64)[:, None]
    return np.bincount(places.ravel(), values.sum(1).ravel(), count * len(values)).reshape(-1, count)


def group_directions(coef: Array, codes: Array, count: int) -> Array:
    """The gradient (B, K, p) of the groups' norms, and 0 where a group is 0."""
    return coef / np.maximum(np.sqrt(by_group(coef * coef, codes, count)), 1e-300)[:, None, codes]
