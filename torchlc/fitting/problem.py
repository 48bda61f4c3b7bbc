"""One validated problem object, with all batch dimensions flattened into one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_finite, check_nonnegative, is_finite, plain, precision_of, reject
from .._support.component import Component, Sizes
from .._support.frames import order_of
from .._support.memory import require_memory
from ..data.compositions import warn_if_unlogged
from ..losses import Blocks, Loss
from ..penalties import L1, Penalty
from ..penalties.theory import theoretical_lambda
from ..terms.base import Groups
from ..terms.batched import Batched
from .arguments import Arguments, on_device

_NON_FINITE_REMEDY = 'Remove such values, or pass on_failure="mask" to skip the fits that hold them.'


@dataclass
class Problem(Batched):
    """Tensors are float64 and lead with the batch size, or with 1 where shared.

    `lam` (B, 1) is never shared. `valid` (B,) marks the members that were not masked.
    """

    X: Tensor
    y: Tensor
    lam: Tensor
    covariates: Tensor | None
    weight: Tensor
    constraints: Tensor | str | None
    constraint_precision: float
    intercept: bool
    groups: Groups
    loss: Loss
    penalty: Penalty
    setting_keys: list[tuple[Component, str]]
    settings: tuple[Tensor, ...]
    valid: Tensor | None

    def __len__(self) -> int:
        return len(self.lam)

    def lookup(self, owner: Component, name: str) -> Any:
        key = (owner, name)
        return self.settings[self.setting_keys.index(key)] if key in self.setting_keys else None


def component_settings(
    loss: Loss, penalty: Penalty, data: Arguments
) -> Iterator[tuple[Component, str, Tensor, int]]:
    """Every setting of the loss and the penalty, with its number of dimensions that are not batch."""
    n, p = data.X.shape[-2:]
    for owner in (*loss.modules(), *penalty.modules()):
        if isinstance(owner, Component):
            labelled = getattr(owner, "_part_names", None)
            if labelled is not None and data.names is not None and labelled != data.names:
                remedy = "Build the penalty from the same parts, in the order of X's columns."
                order_of("penalty", labelled, data.names, "parts as X", remedy)
                raise ValueError(f"penalty lists the parts in another order than X. {remedy}")
            sizes = Sizes(n, p, data.n_groups if owner is loss else None)
            for name, (tensor, n_event) in owner._settings(sizes).items():
                yield owner, name, tensor, n_event


def has_theoretical_lambda(loss: Loss, penalty: Penalty) -> bool:
    return loss._has_free_scale and type(penalty) is L1 and penalty.operator is None


def default_lambda(loss: Loss, penalty: Penalty, weight: Tensor | None, X: Tensor) -> Tensor:
    """lambda_0, with n the number of samples that have weight."""
    if not has_theoretical_lambda(loss, penalty):
        raise ValueError(
            "lam=None means the theoretical lambda_0, which holds only for least squares or Huber with a "
            "free scale and a plain L1 penalty. Pass lam, or choose it with cross_validate or learn_lambda."
        )
    n, p = X.shape[-2:]
    if weight is None:
        return torch.full((), theoretical_lambda(n, p), dtype=torch.float64, device=X.device)
    return theoretical_lambda(1, p) * (weight > 0).sum(-1).clamp_min(1).double().rsqrt()


class Gathered:
    """All tensors of a call, checked for finite values and broadcast against each other."""

    def __init__(self, data: Arguments, lam: Any, loss: Loss, penalty: Penalty, masks: bool) -> None:
        self.data, self.loss, self.penalty, self.masks = data, loss, penalty, masks
        self.entries: list[tuple[str, Tensor, int]] = []
        self.valid: Tensor | None = None
        X = data.X
        if data.n_groups is not None and loss._kind != "regression":
            raise ValueError(
                f"scale_groups has no meaning for {type(loss).__name__}, which has no scale. Leave it out."
            )
        warn_if_unlogged(X)
        level = (
            default_lambda(loss, penalty, data.sample_weight, X)
            if lam is None
            else on_device("lam", lam, X.device)
        )
        check_nonnegative("lam", level)
        self.X = self._admit("X", X, 2)
        self.y = self._admit("y", data.y, 1)
        self.lam = self._admit("lam", level[..., None], 1)
        self.covariates = self._admit("covariates", data.covariates, 2)
        self.weight = self._admit("sample_weight", data.sample_weight, 1)
        self.constraints = self._admit("constraints", data.constraints, 2)
        self.settings = [
            (owner, name, self._admit(name, tensor.to(X.device), n_event), n_event)
            for owner, name, tensor, n_event in component_settings(loss, penalty, data)
        ]
        self.shape = self._broadcast()
        self.groups = Groups()
        codes, count = data.scale_groups, data.n_groups or 1
        if codes is not None and (count > 1 or isinstance(loss, Blocks)):
            self.groups = Groups(codes[None], count)
        self._check_weights()
        self._check_labels()

    def _admit(self, name: str, tensor: Any, n_event: int) -> Any:
        if not isinstance(tensor, Tensor):
            return tensor
        tensor = tensor if tensor.dtype == torch.float64 else tensor.double()
        if not is_finite(tensor):
            if not self.masks:
                check_finite(name, tensor.squeeze(-1) if name == "lam" else tensor, _NON_FINITE_REMEDY)
            finite = tensor.isfinite()
            self._drop(~finite.flatten(-n_event).all(-1))
            tensor = torch.where(finite, tensor, 1.0)
        self.entries.append((name, tensor, n_event))
        return tensor

    def _drop(self, members: Tensor) -> None:
        self.valid = ~members if self.valid is None else self.valid & ~members

    def _broadcast(self) -> tuple[int, ...]:
        shapes = [(name, tuple(tensor.shape[:-n_event])) for name, tensor, n_event in self.entries]
        if not any(shape for _, shape in shapes):
            return ()
        try:
            return np.broadcast_shapes(*(shape for _, shape in shapes))
        except ValueError:
            found = ", ".join(f"{name} {shape}" for name, shape in shapes if shape)
            raise ValueError(f"The leading (batch) dimensions do not broadcast: {found}.") from None

    def _refuse_or_drop(self, members: Tensor, message: str) -> None:
        flags = plain(members)
        if flags.any():
            if not self.masks:
                place = f" in the fit at index {flags.nonzero()[0].tolist()}" if flags.ndim else ""
                raise ValueError(message.format(place))
            self._drop(members)

    def _check_weights(self) -> None:
        if self.weight is None:
            n = self.X.shape[-2]
            self.weight = self.X.new_full((n,), 1 / n)
            return
        empty = self.weight.detach().amax(-1) == 0
        self._refuse_or_drop(empty, "sample_weight is 0 for every sample{}. Give some samples weight.")
        weight = self.weight + empty[..., None]
        self.weight = weight / weight.sum(-1, keepdim=True)

    def _check_labels(self) -> None:
        for share in self.loss._shares(self.groups):
            if share.loss._kind == "regression":
                continue
            y, counted = self.y.detach(), self.weight > 0
            if share.rows is not None:
                y, counted = y[..., share.rows], counted[..., share.rows]
            remedy = "Code the two classes as 0 and 1; for -1 and 1, pass y > 0."
            reject("y", plain(y), plain((y != 0) & (y != 1)), "has a label other than 0 and 1", remedy)
            if share.rows is None:
                alone = ~((counted & (y == 0)).any(-1) & (counted & (y == 1)).any(-1))
                self._refuse_or_drop(alone, "y has a single class{}. Classification needs samples of both.")

    def flatten(self, tensor: Any, n_event: int) -> Any:
        if not isinstance(tensor, Tensor):
            return tensor
        if tensor.ndim == n_event:
            return tensor.unsqueeze(0)
        event = tensor.shape[tensor.ndim - n_event :]
        lead = tensor.shape[: tensor.ndim - n_event]
        if n_event == 2 and not tensor.requires_grad:
            # A matrix that was only expanded is still shared.
            strides = tensor.stride()
            tensor = tensor[
                tuple(slice(0, 1) if strides[dim] == 0 else slice(None) for dim in range(len(lead)))
            ]
            lead = tensor.shape[:-2]
        if math.prod(lead) == 1:
            return tensor.reshape(1, *event)
        return tensor.expand(*self.shape, *event).reshape(-1, *event)

    def problems(self, intercept: bool, memory: int) -> Iterator[tuple[Tensor | None, Problem]]:
        """The problem; or, where X varies along some batch dimensions only and is too large to copy
        along the others, one problem for each X, with the positions of its members."""
        count, (n, p) = math.prod(self.shape), self.X.shape[-2:]
        n_designs = math.prod(self.X.shape[:-2])
        splits = 1 < n_designs < count and 8 * count * n * p > memory // 4
        varies = self.covariates is not None and math.prod(self.covariates.shape[:-2]) > 1
        copies = count if varies or (n_designs > 1 and not splits and any(self.X.stride()[:-2])) else 1
        what = f"Fitting {count:,} problems of {n:,} by {p:,}"
        require_memory(
            4 * copies * n * p + 8 * count * (n + p), self.X.device, what, "Pass a smaller batch or table."
        )
        given = self.data.constraints
        problem = Problem(
            X=self.X.new_empty(1, 0, 0) if splits else self.flatten(self.X, 2),
            y=self.flatten(self.y, 1),
            lam=self.flatten(self.lam, 1).expand(count, 1),
            covariates=self.flatten(self.covariates, 2),
            weight=self.flatten(self.weight, 1),
            constraints=self.flatten(self.constraints, 2),
            constraint_precision=precision_of(given)
            if isinstance(given, Tensor) and given.shape[-1] > 1
            else 0.0,
            intercept=intercept,
            groups=self.groups,
            loss=self.loss,
            penalty=self.penalty,
            setting_keys=[(owner, name) for owner, name, _, _ in self.settings],
            settings=tuple(self.flatten(tensor, n_event) for _, _, tensor, n_event in self.settings),
            valid=None if self.valid is None else self.valid.expand(self.shape).reshape(-1),
        )
        if not splits:
            yield None, problem
            return
        design_of = torch.arange(n_designs, device=self.X.device).view(self.X.shape[:-2]).expand(self.shape)
        order = design_of.flatten().argsort(stable=True).view(n_designs, -1)
        for design, members in zip(self.X.reshape(n_designs, 1, n, p), order, strict=True):
            part = problem.take(members)
            part.X = design
            yield members, part
