"""Labels of several classes, as numbers, text or probabilities, read into one form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_labels, plain, without_junk
from .._support.frames import column_names, is_frame, listing
from .base import Reader

# Soft labels may miss a sum of 1 by this much, as they do in half precision.
SUM_TOLERANCE = 1e-2


def read_classes(y: Any, classes: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
    """Probabilities (..., n, K), and the classes' names. `classes` is K, those names, or None."""
    names = classes if isinstance(classes, list) else None
    count = len(names) if names else classes
    if is_frame(y) and y.shape[1] > 1:
        return read("y", y[names] if names else y, n=read.n, K=count), names or column_names(y)
    y = y.iloc[:, 0] if is_frame(y) else y
    if not isinstance(y, Tensor) and np.ndim(y) == 1 and _has_names(y):
        y, names = _coded(read.aligned("y", y), names, read.counted)
        return _one_hot(read("y", y, n=read.n), list(range(len(names)))), names
    given = read("y", y, n=None).double()
    if given.shape[-2:] == (read.n, 1):
        raise ValueError(f"y must have shape (..., {read.n}) for labels, but is a column. Flatten it.")
    if _is_soft(given, read, getattr(y, "dtype", None), count):
        soft = read("y", given, n=read.n, K=count)
        return _with_gaps(soft, ~soft.isfinite().all(-1)), names
    labels = read("y", given, n=read.n)
    if count is None:
        counted = plain(labels).nan_to_num(0.0, 0.0, 0.0) * read.counted
        count = int(counted.max().clamp(1, 1e9)) + 1 if counted.numel() else 2
        if count > max(read.n, 2):
            raise ValueError(
                f"y has labels up to {count - 1}, for {read.n} samples. Code the classes from 0."
            )
    return _one_hot(labels, names if names and not isinstance(names[0], str) else list(range(count))), names


def _is_soft(y: Tensor, read: Reader, dtype: Any, count: int | None) -> bool:
    """Whether y is (..., n, K), and not a batch of labels."""
    if y.ndim < 2 or y.shape[-2] != read.n:
        return False
    if y.shape[-1] != read.n:
        return True
    values = plain(y)
    if count not in (None, read.n) or not ((values.sum(-1) - 1).abs() < SUM_TOLERANCE).all():
        return False
    # Integers in a square are one-hot rows of one shot, unless they may be two ways to label two samples.
    return "float" in str(dtype) or read.n > 2 or y.ndim > read.n_lead + 1


def _one_hot(labels: Tensor, codes: list[Any]) -> Tensor:
    labels = labels.double().unsqueeze(-1)
    hot = (labels == labels.new_tensor(codes)).double()
    # A label that is no class rides along, to be refused if its sample has weight.
    return _with_gaps(
        torch.where(hot.any(-1, keepdim=True), hot, -labels.abs() - 1), ~labels[..., 0].isfinite()
    )


def _with_gaps(y: Tensor, is_gap: Tensor) -> Tensor:
    """A gap is NaN in the first class alone, so that the 1 which a mask puts there makes a valid label."""
    gap = torch.constant_pad_nd(y.new_full((1,), torch.nan), (0, y.shape[-1] - 1))
    return torch.where(is_gap.unsqueeze(-1), gap, y)


def _has_names(y: Any) -> bool:
    return str(getattr(y, "dtype", "")) == "category" or any(isinstance(label, str) for label in y)


def _coded(y: Any, names: list[Any] | None, counted: Tensor) -> tuple[list[int], list[Any]]:
    codes, found = as_labels("y", without_junk(y, counted, lambda label: label in (names or ())))
    ordered = getattr(getattr(y, "dtype", None), "categories", found)
    names = names or [label for label in ordered if label in found]
    if unknown := [label for label in found if label not in names]:
        raise ValueError(f"y has the label {listing(unknown)}, which is not among classes. Add it there.")
    return [names.index(found[code]) for code in codes.tolist()], names
