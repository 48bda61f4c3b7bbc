"""From the caller's arguments to a `Problem`, aligned by name where they have names."""

import math
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from .._support.checks import (
    as_labels,
    as_tensor,
    check_choice,
    check_flag,
    check_nonnegative,
    check_shape,
    is_finite,
    plain,
    precision_of,
    refuse_mps,
)
from .._support.component import Sizes, components
from .._support.frames import (
    align_columns,
    align_rows,
    as_pandas,
    check_frame,
    column_names,
    is_frame,
    is_pandas,
    row_names,
)
from .._support.groups import Groups
from .._support.internals import is_under_transform
from .._support.memory import chunks, require_memory
from ..data.compositions import warn_if_unlogged
from ..exceptions import DataWarning, is_quiet, warn
from ..losses import Loss, _as_loss
from ..penalties import _as_penalty
from ..penalties.theory import default_lambda
from .batch import Batch
from .problem import Layout, Problem

# The loss's gradient is about as small as this share of the weight, and the certificate ends at 1e-10.
_LEAST_TELLING_WEIGHT = 1e-8

# Building a module takes a tenth of a small fit. These never reach the caller, so they can be shared.
_named_loss, _named_penalty = cache(_as_loss), cache(_as_penalty)


def on_device(name: str, value: Any, device: torch.device) -> Tensor:
    tensor = as_tensor(name, value, device)
    if tensor.device == device:
        return tensor
    if tensor.ndim == 0 and tensor.device.type == "cpu":
        return tensor.to(device)
    raise ValueError(f"{name} is on {tensor.device} and X is on {device}. Move them to one device.")


@dataclass
class SampleReader:
    """The `Reader` for the n samples of X, which have `ids` if X is a DataFrame."""

    n: int
    n_lead: int
    ids: list[str] | None
    device: torch.device
    masks: bool
    counted: Tensor

    def aligned(self, name: str, value: Any) -> Any:
        return align_rows(name, value, self.ids)

    def __call__(self, name: str, value: Any, **sizes: int | None) -> Tensor:
        value = self.aligned(name, value)
        if not self.masks:
            check_frame(name, value)
        tensor = on_device(name, value, self.device)
        if is_pandas(value) and tensor.ndim != len(sizes):
            tensor = tensor.mT.squeeze(0) if is_frame(value) else tensor[:, None]
        check_shape(name, tensor, **sizes)
        return tensor


def read_problem(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    lam_ratio: Any = None,
    lam_factor: Tensor | None = None,
    loss: Any = "ls",
    penalty: Any = "l1",
    constraints: Any = "zero-sum",
    covariates: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    class_weight: str | None = None,
    scale_groups: Any = None,
    masks: bool = False,
    memory: int | None = None,
) -> Problem:
    """The arguments are those of `solve`. `lam_factor` multiplies lambda_0."""
    check_flag("intercept", intercept)
    check_flag("standardize", standardize)
    loss = _named_loss(loss) if isinstance(loss, str) else _as_loss(loss)
    given_penalty = penalty
    penalty = _named_penalty(penalty) if isinstance(penalty, str) else _as_penalty(penalty)
    X, y, covariates = as_pandas(X), as_pandas(y), as_pandas(covariates)
    ids, names = (row_names(X), column_names(X)) if is_frame(X) else (None, None)
    design = _read_design(X, (X, y, covariates), masks)
    (n, p), device = design.shape[-2:], design.device

    read = SampleReader(n, design.ndim - 2, ids, device, masks, torch.ones((), device=device))
    extra = None if covariates is None else read("covariates", covariates, n=n, q=None)
    weight = None if sample_weight is None else read("sample_weight", sample_weight, n=n)
    if weight is not None:
        check_nonnegative("sample_weight", weight)
        if loss._y_dims > 1 and not is_under_transform():
            read.counted = weight.reshape(-1, n).bool().any(0)
    if _has_gaps(y, loss) and not masks:
        is_known = read("y", y.notna().astype(float), n=n)
        weight = is_known if weight is None else weight * is_known
        # A gap gets a value that the loss accepts, and no weight.
        y = y.bfill().ffill()
    response, levels = loss._read_response(y, read)
    shift = _read_offset(offset, loss, response, levels, read)
    has_offset = shift is not None and bool(plain(shift).any())
    # What is saved holds plain values only.
    levels = levels and [level if type(level) in (int, float, bool) else str(level) for level in levels]
    matrix = _read_constraints(constraints, names, design)
    groups, n_groups = _read_scale_groups(align_rows("scale_groups", scale_groups, ids), loss, design)
    warn_if_unlogged(design)
    if lam_ratio is not None and lam is not None:
        raise ValueError("lam and lam_ratio both set the penalty's level. Pass one of them.")
    if lam is None and lam_ratio is None:
        level = default_lambda(loss, penalty, weight, design) * (1 if lam_factor is None else lam_factor)
    else:
        name, given = ("lam", lam) if lam_ratio is None else ("lam_ratio", lam_ratio)
        check_nonnegative(name, level := on_device(name, given, device))
    # Python lists have no precision of their own to impose.
    pairs = zip((design, response if loss._y_dims == 1 else None, extra), (X, y, covariates), strict=True)
    dtypes = [
        t.dtype
        for t, raw in pairs
        if t is not None and t.is_floating_point() and not isinstance(raw, list | tuple)
    ]
    precision = precision_of(matrix) if isinstance(matrix, Tensor) and matrix.shape[-1] > 1 else 0.0

    response, shift = loss._with_offset(response, shift)
    batch, offset_dims = Batch(masks), 1 + loss._outcome.has_class_axis
    weight = batch.admit("sample_weight", weight, 1)
    design, response = batch.admit("X", design, 2, weight), batch.admit("y", response, loss._y_dims, weight)
    level, extra = batch.admit("lam", level.unsqueeze(-1), 1), batch.admit("covariates", extra, 2, weight)
    shift = batch.admit("offset", shift, offset_dims, weight)
    matrix, settings, holds_rows = batch.admit("constraints", matrix, 2), {}, False
    for owner in (*components(loss), *components(penalty)):
        owner._check_formula()
        owner._check_names(names)
        for name, (tensor, n_event) in owner._settings(
            Sizes(n, p, n_groups if owner is loss else None)
        ).items():
            may_be_infinite = name == "weights" and not is_finite(tensor)
            tensor = batch.admit(name, tensor.to(device), n_event, may_be_infinite=may_be_infinite)
            settings[owner, name], holds_rows = (tensor, n_event), holds_rows or may_be_infinite
    weight = _normalised(weight, design, batch)
    response = loss._checked_response(response, weight, groups, batch.refuse_or_drop)
    if class_weight is not None:
        check_choice("class_weight", class_weight, ["balanced"])
        weight = loss._balanced(response, weight)
    if sample_weight is not None and not is_quiet():
        _warn_if_outweighed(loss, response, weight)

    if isinstance(given_penalty, str) and "y" in batch.leads and "X" not in batch.leads and not is_quiet():
        refuse_group_of_outcomes(given_penalty, loss, math.prod(batch.leads["y"]))

    count, dtype = math.prod(batch.shape), reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    designs = _distinct_designs(design, extra, batch.shape, memory)
    return Problem(
        X=design.new_empty(1, 0, p) if designs else batch.flatten(design, 2),
        y=batch.flatten(response, loss._y_dims),
        lam=batch.flatten(level, 1).expand(count, 1),
        is_ratio=lam_ratio is not None,
        covariates=batch.flatten(extra, 2),
        weight=batch.flatten(weight, 1),
        constraints=batch.flatten(matrix, 2),
        constraint_precision=precision,
        intercept=bool(intercept) and not loss._ignores_shift,
        standardize=bool(standardize),
        groups=groups,
        loss=loss,
        penalty=penalty,
        setting_keys=list(settings),
        settings=tuple(batch.flatten(*setting) for setting in settings.values()),
        valid=None if batch.valid is None else batch.valid.expand(batch.shape).reshape(-1),
        layout=Layout(
            batch.shape,
            batch.lam_dims(),
            dtype,
            n_groups,
            names,
            column_names(covariates),
            ids,
            levels,
            has_offset,
            column_names(y) if is_frame(y) and batch.leads.get("y") == y.shape[1:] else None,
        ),
        designs=designs,
        offset=batch.flatten(shift, offset_dims),
        has_infinite_weights=holds_rows,
    )


def refuse_group_of_outcomes(penalty: Any, loss: Loss, n_outcomes: int) -> None:
    if penalty == "group" and n_outcomes > 1 and not loss._outcome.has_class_axis:
        raise ValueError(
            f'penalty="group" ties a part across the classes of one outcome, but y has {n_outcomes} '
            'outcomes, which share no parts. Pass penalty="l1", or a GroupL2 for groups of parts.'
        )


def _has_gaps(y: Any, loss: Loss) -> bool:
    """Only a frame of several outcomes can. In a tensor, as from a network, NaN is a fault."""
    if not is_frame(y) or loss._outcome.has_times or loss._outcome.has_class_axis:
        return False
    return y.shape[1] > 1 and bool(y.isna().any(axis=None))


def _read_design(X: Any, given: tuple[Any, ...], masks: bool) -> Tensor:
    if not masks:
        check_frame("X", X)
    design = as_tensor("X", X, next((item.device for item in given if isinstance(item, Tensor)), None))
    check_shape("X", design, n=None, p=None)
    refuse_mps("X", design)
    if 0 in design.shape[-2:]:
        raise ValueError(
            f"X must have at least one sample and one part, but has shape {tuple(design.shape)}."
        )
    return design


def _read_offset(offset: Any, loss: Loss, y: Tensor, classes: Any, read: SampleReader) -> Tensor | None:
    """(..., n), or (..., n, K) for K classes."""
    if offset is None:
        return None
    sizes = {"n": read.n} | ({"K": y.shape[-1]} if loss._outcome.has_class_axis else {})
    if isinstance(offset, int | float) or getattr(offset, "ndim", None) == 0:
        return on_device("offset", offset, read.device).expand(*sizes.values())
    if classes and "K" in sizes:
        offset = align_columns("offset", offset, list(map(str, classes)), "classes as y")
    return read("offset", offset, **sizes)


def _read_constraints(constraints: Any, names: list[str] | None, design: Tensor) -> Tensor | str | None:
    if isinstance(constraints, str):
        check_choice("constraints", constraints, ["zero-sum"])
    elif constraints is not None:
        constraints = align_rows("constraints", constraints, names, "parts as X")
        if isinstance(constraints, Tensor) and constraints.device.type == "cpu":
            # The builders of constraints see no X, and so cannot know its device.
            constraints = constraints.to(design.device)
        constraints = on_device("constraints", constraints, design.device)
        check_shape("constraints", constraints, p=design.shape[-1], K=None)
    return constraints


def _read_scale_groups(labels: Any, loss: Any, design: Tensor) -> tuple[Groups, int | None]:
    if labels is None:
        return Groups(), None
    codes, levels = as_labels("scale_groups", labels, design.shape[-2])
    if not loss._has_scale:
        raise ValueError(
            f"scale_groups has no meaning for {type(loss).__name__}, which has no scale. Leave it out."
        )
    is_needed = len(levels) > 1 or loss._splits_samples
    return Groups(codes.to(design.device)[None], len(levels)) if is_needed else Groups(), len(levels)


def _normalised(weight: Tensor | None, design: Tensor, batch: Batch) -> Tensor:
    if weight is None:
        return design.new_full(design.shape[-2:-1], 1 / design.shape[-2])
    empty = weight.detach().amax(-1) == 0
    batch.refuse_or_drop(empty, "sample_weight is 0 for every sample{}. Give some samples weight.")
    weight = weight + empty[..., None]
    return weight / weight.sum(-1, keepdim=True)


def _warn_if_outweighed(loss: Loss, y: Tensor, weight: Tensor) -> None:
    share = plain(loss._telling_weight(y, weight))
    is_slight = (share > 0) & (share < _LEAST_TELLING_WEIGHT)
    if is_slight.any():
        warn(
            f"sample_weight leaves less than {_LEAST_TELLING_WEIGHT:g} of the total to the samples that make "
            "y vary, such as the second class or the events. That is near rounding, so the fit may be "
            "wrong. Bring the weights closer together.",
            DataWarning,
        )


def _distinct_designs(
    X: Tensor, covariates: Tensor | None, shape: tuple[int, ...], memory: int | None
) -> list[tuple[Tensor, Tensor]] | None:
    """Where X varies along some batch dimensions only, and is too large to copy along the others: each X
    with the positions of its members. Also refuses what cannot fit at all."""
    count, (n, p), n_designs = math.prod(shape), X.shape[-2:], math.prod(X.shape[:-2])
    splits = 1 < n_designs < count and len(chunks(count, 32 * n * p, memory, X.device)) > 1
    varies = covariates is not None and math.prod(covariates.shape[:-2]) > 1
    copies = count if varies or (n_designs > 1 and not splits and any(X.stride()[:-2])) else 1
    what = f"Fitting {count:,} problems of {n:,} by {p:,}"
    require_memory(4 * copies * n * p + 8 * count * (n + p), X.device, what, "Pass a smaller batch or table.")
    if not splits:
        return None
    design_of = torch.arange(n_designs, device=X.device).view(X.shape[:-2]).expand(shape)
    members = design_of.flatten().argsort(stable=True).view(n_designs, -1)
    return list(zip(X.reshape(n_designs, 1, n, p), members, strict=True))
