"""Conversion and checks of arguments, with errors that name the argument, the cause and the remedy."""

import math
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compat.promotion import Promoting
from .internals import is_under_transform, values_of


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return `value` as a dense, real tensor. `device` applies to what is not a tensor yet."""
    if isinstance(value, Tensor):
        tensor = value.as_subclass(Tensor) if isinstance(value, Promoting) else value
        tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
    elif isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(name, item, device) for item in value]
        if len({item.shape for item in items}) > 1:
            raise _unequal_sizes(name, value)
        tensor = torch.stack(items)
    else:
        tensor = torch.as_tensor(_as_array(name, value), device=device or "cpu")
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass real numbers.")
    return tensor


def _unequal_sizes(name: str, items: Any) -> ValueError:
    is_batch = isinstance(items, list | tuple) and all(hasattr(item, "shape") for item in items)
    if not is_batch:
        return ValueError(f"{name} has rows of unequal length; pass a rectangular array.")
    return ValueError(
        f"{name} is a list of arrays of unequal length. A batch of tables of different sizes needs padding: "
        "pad them to one size, as torch.nn.utils.rnn.pad_sequence does, and give the padding a "
        "sample_weight of 0."
    )


def _as_array(name: str, value: Any) -> np.ndarray:
    if str(getattr(value, "dtype", "")) == "category":
        raise TypeError(f"{name} is categorical, not numeric; encode it as numbers first.")
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise _unequal_sizes(name, value) from error
    if array.dtype.kind == "O" and array.ndim:
        # Mixed and nullable DataFrame columns arrive as objects.
        items = [np.nan if repr(item) in ("None", "<NA>") else item for item in array.flat]
        if all(isinstance(item, numbers.Real | np.bool_) for item in items):
            array = np.array(items, dtype=np.float64).reshape(array.shape)
    if array.dtype.kind not in "biufc":
        example = next((item for item in array.flat if not isinstance(item, numbers.Real)), value)
        raise TypeError(f"{name} must be numeric, but holds {str(example)!r}; convert it to numbers first.")
    if array.dtype.kind == "u" or not array.dtype.isnative:
        return array.astype(np.int64 if array.dtype.kind in "iu" else np.float64)
    shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
    return array if shareable else array.copy()


def on_host(value: Any) -> Any:
    """A tensor of any device as an array, for the procedures that work in NumPy. All else as it is."""
    if not isinstance(value, Tensor):
        return value
    return (value.float() if value.dtype == torch.bfloat16 else value).detach().cpu().numpy()


def as_float(name: str, value: Any) -> Tensor:
    """Like `as_tensor`, with integers and booleans as float64."""
    tensor = as_tensor(name, value)
    return tensor if tensor.is_floating_point() else tensor.double()


def refuse_mps(name: str, tensor: Tensor) -> None:
    if not tensor.is_cpu and tensor.device.type == "mps":
        raise TypeError(
            f"{name} is on Apple's MPS, which has no float64, and torchlc computes this in float64. "
            f"Pass {name}.cpu(), through which gradients still flow, or use UnrolledLogContrast."
        )


def plain(tensor: Tensor) -> Tensor:
    """The values under any `torch.func` wrapper. For checks only: never compute results from it."""
    if is_under_transform():
        return torch.func.debug_unwrap(tensor).detach()
    return tensor.detach() if tensor.requires_grad else tensor


def precision_of(tensor: Tensor) -> float:
    """The relative rounding in the values: float32's if they once were float32, whatever they are now."""
    values = plain(tensor)
    if values.is_floating_point() and values.dtype.itemsize < 4 and values.frac().any():
        return torch.finfo(values.dtype).eps
    values = values.double()
    if values.numel() > 100_000 and values.device.type == "cpu":
        # So large a matrix is mostly zeros, which say nothing.
        array = values.numpy()
        values = torch.from_numpy(array[array != 0])
    # Integers and short binary fractions are exact in any precision.
    is_single = (values.float() == values).all() and (values * 256).frac().any()
    return torch.finfo(torch.float32 if is_single else torch.float64).eps


def reject(name: str, tensor: Tensor, bad: Tensor, cause: str, remedy: str) -> None:
    """Raise if any of `bad` is set, and say where."""
    if not bad.any():
        return
    index = tuple(bad.nonzero()[0].tolist())
    count = int(bad.sum())
    place = f" at index {list(index)}" if index else ""
    more = f" ({count} entries in all)" if count > 1 else ""
    raise ValueError(f"{name} {cause}: {tensor[index].item():g}{place}{more}. {remedy}")


def is_finite(tensor: Tensor) -> bool:
    # The sum is one pass with no temporary; only an overflow needs the full test.
    values = plain(tensor)
    return math.isfinite(values.sum()) or bool(values.isfinite().all())


def check_finite(name: str, tensor: Tensor, remedy: str = "Remove or replace such values.") -> None:
    if not is_finite(tensor):
        values = plain(tensor)
        reject(name, values, ~values.isfinite(), "holds NaN or infinity", remedy)


def check_nonnegative(name: str, tensor: Tensor) -> None:
    values = plain(tensor)
    reject(name, values, values < 0, "is negative", "Pass values of 0 or more.")


def check_positive(name: str, tensor: Tensor) -> None:
    values = plain(tensor)
    reject(name, values, values <= 0, "is not positive", "Pass values above 0.")


def check_shape(name: str, tensor: Tensor, **sizes: int | None) -> None:
    """Check the trailing dimensions. The keywords name them; None allows any size."""
    check_sizes(name, tensor.shape, sizes.items())


def check_sizes(name: str, shape: Sequence[int], sizes: Collection[tuple[str, int | None]]) -> None:
    place = len(shape) - len(sizes)
    for _, size in sizes:
        if place < 0 or (size is not None and size != shape[place]):
            expected = ", ".join(key if size is None else f"{key}={size}" for key, size in sizes)
            raise ValueError(f"{name} must have shape (..., {expected}), but has shape {tuple(shape)}.")
        place += 1


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")


def _is_missing(label: Any) -> bool:
    return repr(label) in ("None", "nan", "<NA>")


def without_junk(labels: Any, counted: Tensor, is_kept: Callable[[Any], bool]) -> Any:
    """`labels` (n,), with a counted row's label in each row that is neither `counted` nor kept."""
    items = np.asarray(values_of(labels) if isinstance(labels, Tensor) else labels, dtype=object).tolist()
    counts = values_of(counted) if counted.ndim else []
    if len(counts) != len(items) or all(counts) or not any(counts):
        return labels
    used = [item for item, is_counted in zip(items, counts, strict=True) if is_counted]
    known = set(used)
    is_junk = [_is_missing(item) or not (item in known or is_kept(item)) for item in items]
    rows = zip(items, counts, is_junk, strict=True)
    return np.array(
        [used[0] if junk and not is_counted else item for item, is_counted, junk in rows], dtype=object
    )


def as_labels(name: str, value: Any, length: int | None = None) -> tuple[Tensor, list[Any]]:
    """Codes 0..G-1 on the CPU for one-dimensional labels, and the sorted labels that they stand for."""
    array = np.asarray(values_of(value) if isinstance(value, Tensor) else value)
    if array.ndim != 1 or length not in (None, len(array)):
        expected = "one dimension" if length is None else f"shape ({length},)"
        raise ValueError(f"{name} must have {expected}, but has shape {array.shape}.")
    items = array.tolist()
    for position, item in enumerate(items):
        if _is_missing(item):
            raise ValueError(f"{name} has no label at index {position}. Give every entry a label.")
        if isinstance(item, float) and not item.is_integer():
            raise TypeError(f"{name} holds {item} at index {position}; labels must be integers or text.")
    levels = sorted(set(items), key=lambda item: (isinstance(item, str), item))
    code_of = {level: code for code, level in enumerate(levels)}
    return torch.tensor([code_of[item] for item in items], dtype=torch.long, device="cpu"), levels


def check_version(what: str, found: Any, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise ValueError(
            f"The saved {what} has format version {found!r}, and this torchlc reads up to {newest}. "
            "Upgrade torchlc."
        )
