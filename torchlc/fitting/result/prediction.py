"""A fit's predictions, and the reading of the new samples that they are for."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import as_tensor, check_finite, check_shape, is_finite
from ..._support.eager import eager
from ..._support.frames import (
    align_columns,
    align_rows,
    as_pandas,
    check_frame,
    is_frame,
    is_pandas,
    row_names,
)
from ..._support.precision import without_autocast
from ...data.compositions import warn_if_unlogged
from ...exceptions import DataWarning, is_quiet, warn
from .fields import FitFields


def predicted(
    fit: FitFields, X: Tensor, covariates: Tensor | None, offset: Any, may_hold_nan: bool
) -> Tensor:
    """``X b + intercept + Z a + offset``. It reads no value. X is (..., m, p), or (p,) for one sample."""
    q = fit.covariate_coef.shape[-1]
    if covariates is None and q:
        raise ValueError(f"covariates is missing, but the fit has {q}. Pass them with shape (..., m, {q}).")
    rank = fit.converged.ndim
    prediction = fit.intercept.unsqueeze(rank) if rank else fit.intercept
    for columns, slopes in ((X, fit.coef), (covariates, fit.covariate_coef)):
        if columns is not None:
            rows = columns if X.ndim > 1 else columns.unsqueeze(-2)
            if may_hold_nan and rank:
                rows = _without_masked_data(fit, rows)
            prediction = _times(rows, slopes, has_classes=slopes.ndim > rank + 1) + prediction
    if X.ndim == 1:
        prediction = prediction.select(-1 - fit.outcome.has_class_axis, 0)
    if offset is None:
        return prediction
    return prediction + (offset.to(prediction.dtype) if isinstance(offset, Tensor) else offset)


def _without_masked_data(fit: FitFields, rows: Tensor) -> Tensor:
    """The bad data of a masked fit must not leak NaN into shared gradients."""
    return torch.where(fit.converged[..., None, None] | rows.isfinite(), rows, 0.0)


def _times(rows: Tensor, slopes: Tensor, has_classes: bool) -> Tensor:
    if rows.dtype != slopes.dtype:
        dtype = torch.promote_types(rows.dtype, slopes.dtype)
        rows = rows.to(dtype)
        slopes = slopes.to(dtype)
    with without_autocast(rows.device):
        if slopes.ndim == 1:
            return rows @ slopes
        if rows.ndim == 2 and not has_classes:
            return slopes @ rows.mT
        # Unlike a matrix product, it copies no table that members share.
        return torch.einsum("...mp,...kp->...mk" if has_classes else "...mp,...p->...m", rows, slopes)


@eager
def checked_prediction(fit: FitFields, X_new: Any, covariates: Any, offset: Any) -> Tensor:
    X_new = as_pandas(X_new)
    covariates = as_pandas(covariates)
    ids = row_names(X_new) if is_frame(X_new) else None
    if is_pandas(X_new):
        X_new, covariates = _by_name(fit, X_new, covariates)
    X = _read("X_new", X_new, fit, fit.coef.shape[-1])
    warn_if_unlogged(X if X.ndim > 1 else X[None])
    return predicted(
        fit,
        X,
        _read_covariates(fit, covariates, X, ids),
        _read_offset(fit, offset, X, ids),
        may_hold_nan=False,
    )


def _by_name(fit: FitFields, X_new: Any, covariates: Any) -> tuple[Any, Any]:
    if is_frame(X_new):
        return align_columns("X_new", X_new, fit.names, "parts as the fit"), covariates
    # A Series is one sample.
    X_new = align_rows("X_new", X_new, fit.names, "parts as the fit")
    return X_new, align_rows("covariates", covariates, fit.covariate_names, "columns as the fit")


def _read(name: str, value: Any, fit: FitFields, width: int) -> Tensor:
    check_frame(name, value)
    device = fit.coef.device
    tensor = as_tensor(name, value, device)
    if tensor.device != device:
        raise ValueError(f"{name} is on {tensor.device} and the fit on {device}. Move them to one device.")
    check_shape(name, tensor, columns=width)
    if tensor.ndim > 2 and tensor.shape[:-2] != fit.batch_shape:
        _check_batch(name, tensor, fit)
    if not is_finite(tensor):
        tensor = _without_masked_data(fit, tensor) if tensor.ndim > 1 else tensor
        check_finite(name, tensor)
    return tensor


def _check_batch(name: str, tensor: Tensor, fit: FitFields) -> None:
    try:
        np.broadcast_shapes(tensor.shape[:-2], fit.batch_shape)
    except ValueError:
        raise ValueError(
            f"{name} has leading dimensions {tuple(tensor.shape[:-2])}, which do not broadcast against the "
            f"fit's {tuple(fit.batch_shape)}."
        ) from None


def _read_covariates(fit: FitFields, covariates: Any, X: Tensor, ids: list[str] | None) -> Tensor | None:
    if covariates is None:
        return None
    q = fit.covariate_coef.shape[-1]
    if X.ndim == 1:
        return _read("covariates", covariates, fit, q)
    if is_pandas(covariates) and not is_frame(covariates):
        covariates = covariates.to_frame()
    covariates = align_columns("covariates", covariates, fit.covariate_names, "columns as the fit")
    tensor = _read("covariates", align_rows("covariates", covariates, ids), fit, q)
    check_shape("covariates", tensor, m=X.shape[-2], q=q)
    return tensor


def _read_offset(fit: FitFields, offset: Any, X: Tensor, ids: list[str] | None) -> Tensor | None:
    if offset is None:
        if fit._has_offset and not is_quiet():
            warn(
                "This model was fitted with an offset, and predicts without one. Pass offset for the new "
                "samples, or offset=0 to leave it out on purpose.",
                DataWarning,
            )
        return None
    classes = fit.class_names and list(map(str, fit.class_names))
    offset = align_columns("offset", align_rows("offset", offset, ids), classes, "classes as the fit")
    tensor = as_tensor("offset", offset, X.device)
    check_finite("offset", tensor)
    if tensor.ndim:
        sizes = {"m": X.shape[-2]} if X.ndim > 1 else {}
        check_shape("offset", tensor, **sizes, **({"K": len(classes)} if classes else {}))
    return tensor
