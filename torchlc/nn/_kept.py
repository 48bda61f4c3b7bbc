"""A head's kept fit as entries of a state dict. All are tensors, and an empty head has the same keys."""

import json
from typing import Any

import torch
from torch import Tensor

from .._compat.sharding import Unsized
from ..fitting.fit import FORMAT_VERSION, TENSOR_FIELDS, Fit

# "text" holds the bytes of what is no tensor, as JSON. As floats they survive an average with themselves.
KEYS = (*TENSOR_FIELDS, "_baseline", "text")
_OTHER_DTYPES = {"outliers": torch.bool, "converged": torch.bool, "n_iter": torch.long, "text": torch.float32}


def to_entries(fit: Fit | None) -> dict[str, Tensor]:
    """The fit's own tensors, so that an update in place reaches it."""
    dtypes = {key: _OTHER_DTYPES.get(key, torch.float64) for key in KEYS}
    entries = {
        key: torch.empty(0, dtype=dtype, device="cpu").as_subclass(Unsized) for key, dtype in dtypes.items()
    }
    if fit is None:
        return dict(entries)
    tensors = fit._tensors()
    rest = {key: value for key, value in fit.state_dict().items() if key not in tensors}
    text = json.dumps(rest | {"dtype": str(fit.coef.dtype).removeprefix("torch.")}).encode()
    return {**entries, **tensors, "text": torch.tensor(list(text), dtype=torch.float32, device="cpu")}


def from_entries(entries: dict[str, Tensor]) -> Fit | None:
    if not entries["text"].numel():
        return None
    state: dict[str, Any] = {"version": FORMAT_VERSION} | json.loads(
        bytes(entries["text"].round().long().tolist())
    )
    for key in KEYS[:-1]:
        values = entries[key].detach().clone()
        dtype = _OTHER_DTYPES.get(key, getattr(torch, "float64" if key == "_baseline" else state["dtype"]))
        is_averaged = values.is_floating_point() and key in _OTHER_DTYPES
        state[key] = (values.round() if is_averaged else values).to(dtype)
    if not state["_baseline"].numel():
        state["_baseline"] = None
    return Fit.from_state_dict(state)
