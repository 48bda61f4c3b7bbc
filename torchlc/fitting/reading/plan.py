"""What follows from a call's shapes and dtypes alone. It is worked out once, and kept for calls like it."""

import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import check_sizes
from ...terms.sparse import SparseMatrix
from ..problem import Layout
from .arguments import Arguments

# An argument's name, its shape, and the name and the size of each dimension that is no batch.
Entry = tuple[str, tuple[int, ...], tuple[tuple[str, int | None], ...]]
# By their count, dimensions that were checked when they were read.
_ANY = {count: (("size", None),) * count for count in (0, 1, 2)}


class Plan(NamedTuple):
    layout: Layout
    n_members: int
    # The count of outcomes on one table.
    n_outcomes: int

    def flat(self, tensor: Any, n_event: int) -> Any:
        """(B or 1, ...)."""
        if not isinstance(tensor, Tensor):
            return tensor
        if tensor.ndim == n_event:
            return tensor.unsqueeze(0)
        if n_event == 2 and not tensor.requires_grad:
            # A matrix that was only expanded is still shared.
            tensor = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride()[:-2])]
        event = tensor.shape[-n_event:]
        if math.prod(tensor.shape[:-n_event]) == 1:
            return tensor.reshape(1, *event)
        if tensor.shape[:-n_event] == self.layout.shape == (self.n_members,):
            return tensor
        return tensor.expand(*self.layout.shape, *event).reshape(self.n_members, *event)


def plan_of(given: Arguments, lam: Tensor | float) -> Plan:
    """The key holds no module, so one whose settings have changed gets the plan that suits it now."""
    outcome = given.outcome
    p = given.X.shape[-1]
    tensors: list[tuple[str, Any, Any]] = [
        ("sample_weight", given.weight, _ANY[1]),
        ("X", given.X, _ANY[2]),
        ("y", given.y, _ANY[outcome._y_dims]),
        ("lam", lam, _ANY[0]),
        ("covariates", given.covariates, _ANY[2]),
        ("offset", given.offset, _ANY[1 + outcome.has_class_axis]),
        ("constraints", given.constraints, (("p", p), ("K", None))),
    ]
    for (_, name), setting in given.settings.items():
        if isinstance(setting, tuple):
            tensors.append((name, setting[0], _ANY[setting[1]]))
    entries: list[Entry] = [
        (name, tensor.shape, sizes) for name, tensor, sizes in tensors if isinstance(tensor, Tensor)
    ]
    for summand in given.summands:
        entries += _entries_of(summand, p)
    for box in given.bounds:
        entries += [("lower", box.lower.shape, (("p", p),)), ("upper", box.upper.shape, (("p", p),))]
    return _plan(tuple(entries), given.dtypes, given.n_groups is not None or outcome.is_many)


def _entries_of(summand: Any, p: int) -> list[Entry]:
    entries: list[Entry] = []
    for multiplier in summand.multipliers:
        if isinstance(multiplier, Tensor):
            entries.append(("multiplier", multiplier.shape, _ANY[1]))
    if summand.groups is not None:
        entries.append(("groups", summand.groups.codes.shape[1:], (("terms", summand.width(p)),)))
    if (operator := summand.operator) is not None:
        shape = operator.shape[1:] if isinstance(operator, SparseMatrix) else operator.shape
        entries.append(("operator", shape, (("m", None), ("p", p))))
    if isinstance(summand.weights, Tensor) and summand.weights.ndim:
        entries.append(("weights", summand.weights.shape, (("terms", summand.n_weights(p)),)))
    return entries


@lru_cache(maxsize=256)
def _plan(entries: tuple[Entry, ...], dtypes: tuple[torch.dtype, ...], has_scale_groups: bool) -> Plan:
    leads: dict[str, tuple[int, ...]] = {}
    for name, full_shape, sizes in entries:
        check_sizes(name, full_shape, sizes)
        if lead := tuple(full_shape[: len(full_shape) - len(sizes)]):
            n_namesakes = sum(key.rstrip("'") == name for key in leads)
            leads[name + "'" * n_namesakes] = lead
    try:
        shape = np.broadcast_shapes(*leads.values())
    except ValueError:
        found = ", ".join(f"{name} {lead}" for name, lead in leads.items())
        raise ValueError(f"The leading (batch) dimensions do not broadcast: {found}.") from None
    without_lam = np.broadcast_shapes(
        (1,) * len(shape), *(lead for key, lead in leads.items() if key != "lam")
    )
    lam_dims = tuple(dim for dim, size in enumerate(shape) if size > 1 == without_lam[dim])
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    n_outcomes = 1 if "X" in leads else math.prod(leads.get("y", ()))
    return Plan(Layout(shape, lam_dims, dtype, has_scale_groups), math.prod(shape), n_outcomes)
