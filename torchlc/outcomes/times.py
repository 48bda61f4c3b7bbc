"""Survival times as users give them, and the ties that rounding hides."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_labels, as_tensor, without_junk
from .._support.frames import is_pandas
from ..data.events import as_events
from .base import Reader

# Above the rounding of a day between two decimal years.
_ROUNDING = 2e-10
_SINGLE_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Survival:
    """The response of `Cox`. Each field is (..., n), as a tensor, an array or a Series.

    ``survival[rows]`` picks samples by position.

    Attributes:
        time: When the row ends, by an event or by censoring; 0 or more. Times that differ by rounding alone
            tie: by 2e-10 of their size, or by 1e-5 in float32.
        event: 1 for an event, and 0 for censoring; or words such as yes and no, or dead and alive.
        start: When the row comes at risk, for late entry. A subject whose parts change has several rows.
        strata: Labels; each stratum has a baseline hazard of its own. Those of a batch are integers from 0.
    """

    time: Any
    event: Any
    start: Any = None
    strata: Any = None

    def __len__(self) -> int:
        return np.shape(self.time)[-1]

    def __getitem__(self, rows: Any) -> "Survival":
        def picked(value: Any) -> Any:
            if value is None or isinstance(value, Tensor):
                return value if value is None else value[..., rows]
            index: Any = rows.cpu().numpy() if isinstance(rows, Tensor) else rows
            index = index.to_numpy() if is_pandas(index) else index
            return value.iloc[index] if is_pandas(value) else np.asarray(value)[..., index]

        return Survival(*(picked(getattr(self, field.name)) for field in fields(self)))

    def _stacked(self, read: Reader | None = None) -> tuple[Tensor, list[Any] | None]:
        """(..., n, k): time, event, and if needed stratum and start. Also the strata's names."""
        strata = self.strata
        names = None
        if strata is not None and np.ndim(strata) == 1:
            if read:
                strata = without_junk(read.aligned("strata", strata), read.counted, _is_label)
            codes, names = as_labels("strata", strata, len(self))
            strata = codes.tolist()
        elif strata is None and self.start is not None:
            strata = [0] * len(self)
        given = {"time": self.time, "event": as_events(self.event), "strata": strata, "start": self.start}
        columns = [
            read(name, value, n=read.n) if read else as_tensor(name, value)
            for name, value in given.items()
            if value is not None or name in ("time", "event")
        ]
        columns = [column.to(columns[0].device, torch.float64) for column in columns]
        return with_ties(torch.stack(torch.broadcast_tensors(*columns), -1)), names


def with_ties(y: Tensor) -> Tensor:
    """y (..., n, k), with the times and starts that differ by rounding alone set to the least of them."""
    columns = list(y.unbind(-1))
    times = torch.cat([columns[0], *columns[3:]], -1).detach()
    ordered, order = times.sort(-1)
    is_new = ~(ordered.diff() <= rounding_of(ordered[..., :-1], times))
    is_new = torch.constant_pad_nd(is_new, (1, 0), True)
    first = (is_new * torch.arange(times.shape[-1], device=y.device)).cummax(-1).values
    shifts = (ordered.gather(-1, first) - ordered).nan_to_num(0.0).gather(-1, order.argsort(-1))
    for column, shift in zip((0, 3), shifts.split(y.shape[-2], -1), strict=False):
        columns[column] = columns[column] + shift
    return torch.stack(columns, -1)


def rounding_of(time: Tensor, study: Tensor) -> Tensor:
    """How far a time (..., T) may be off as a difference, such as of two ages, among a study's times (...,
    n).

    It is a share of the time, or of the study's span if that is less. The share is far larger for times that
    were float32, unless they are whole numbers.
    """
    study = study.nan_to_num(0.0, 0.0, 0.0)
    is_single = (study.float() == study).all(-1, keepdim=True) & (study * 256).frac().any(-1, keepdim=True)
    size = time.abs().minimum(study.amax(-1, keepdim=True) - study.amin(-1, keepdim=True))
    return torch.where(is_single, _SINGLE_ROUNDING * size, _ROUNDING * size)


def _is_label(stratum: Any) -> bool:
    return not isinstance(stratum, float) or stratum.is_integer()
