"""The data arguments as tensors of the right shapes, aligned by name where they have names."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_labels, as_tensor, check_choice, check_nonnegative, check_shape
from .._support.frames import align_rows, check_frame, column_names, is_frame, is_pandas, row_names


@dataclass
class Arguments:
    """Checked, but not yet broadcast. `constraints` is a matrix, "zero-sum" or None."""

    X: Tensor
    y: Tensor
    covariates: Tensor | None
    sample_weight: Tensor | None
    constraints: Tensor | str | None
    scale_groups: Tensor | None
    n_groups: int | None
    dtype: torch.dtype
    names: list[str] | None
    covariate_names: list[str] | None
    sample_ids: list[str] | None


def on_device(name: str, value: Any, device: torch.device) -> Tensor:
    tensor = as_tensor(name, value, device)
    if tensor.device == device:
        return tensor
    if tensor.ndim == 0 and tensor.device.type == "cpu":
        return tensor.to(device)
    raise ValueError(f"{name} is on {tensor.device} and X is on {device}. Move them to one device.")


def read_arguments(
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    constraints: Any = "zero-sum",
    scale_groups: Any = None,
    allow_missing: bool = False,
) -> Arguments:
    ids, names = (row_names(X), column_names(X)) if is_frame(X) else (None, None)
    if not allow_missing:
        check_frame("X", X)
    given = (X, y, covariates)
    design = as_tensor("X", X, next((item.device for item in given if isinstance(item, Tensor)), None))
    check_shape("X", design, n=None, p=None)
    n, p = design.shape[-2:]
    if n == 0 or p == 0:
        raise ValueError(
            f"X must have at least one sample and one part, but has shape {tuple(design.shape)}."
        )

    def by_sample(name: str, value: Any) -> Tensor:
        value = align_rows(name, value, ids)
        if not allow_missing:
            check_frame(name, value)
        return on_device(name, value, design.device)

    response = by_sample("y", y)
    if is_frame(y):
        response = response.mT.squeeze(0)
    check_shape("y", response, n=n)
    extra = weight = None
    if covariates is not None:
        extra = by_sample("covariates", covariates)
        extra = extra[:, None] if is_pandas(covariates) and extra.ndim == 1 else extra
        check_shape("covariates", extra, n=n, q=None)
    if sample_weight is not None:
        weight = by_sample("sample_weight", sample_weight)
        check_shape("sample_weight", weight, n=n)
        check_nonnegative("sample_weight", weight)
    if isinstance(constraints, str):
        check_choice("constraints", constraints, ["zero-sum"])
    elif constraints is not None:
        constraints = on_device(
            "constraints", align_rows("constraints", constraints, names, "parts as X"), design.device
        )
        check_shape("constraints", constraints, p=p, K=None)
    codes, n_groups = None, None
    if scale_groups is not None:
        codes, levels = as_labels("scale_groups", align_rows("scale_groups", scale_groups, ids), n)
        codes, n_groups = codes.to(design.device), len(levels)

    # Python lists have no precision of their own to impose.
    pairs = zip((design, response, extra), given, strict=True)
    dtypes = [
        t.dtype
        for t, raw in pairs
        if t is not None and t.is_floating_point() and not isinstance(raw, list | tuple)
    ]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    return Arguments(
        design,
        response,
        extra,
        weight,
        constraints,
        codes,
        n_groups,
        dtype,
        names,
        column_names(covariates),
        ids,
    )
