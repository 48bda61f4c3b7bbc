"""Survival times, and Cox's loss for them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_labels, as_tensor, check_choice, plain, reject, without_junk
from .._support.frames import is_frame, is_pandas
from .._support.groups import Groups
from ..data.events import as_events
from ..outcomes import Time
from ..outcomes.base import Refusal
from ..terms.base import Term
from ..terms.cox import CoxTerm
from .base import Loss, Reader, Samples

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
        strata, names = self.strata, None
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
        return _with_ties(torch.stack(torch.broadcast_tensors(*columns), -1)), names


def _with_ties(y: Tensor) -> Tensor:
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


class Cox(Loss):
    """Minus the weighted log partial likelihood over the total weight. It has no intercept.

    y is a `Survival`, or (..., n, 2) with the times and the events. A prediction is a log hazard ratio.

    Args:
        ties: "efron" or "breslow". With Efron's, tied events have their mean weight, as in R's survival.
    """

    _is_built_in = True
    outcome = Time()
    _has_inference = True
    _y_dims = 2
    _ignores_shift = True

    def __init__(self, ties: str = "efron") -> None:
        super().__init__()
        check_choice("ties", ties, ("efron", "breslow"))
        self.ties = ties

    def value(self, prediction: Tensor, y: Any) -> Tensor:
        raise NotImplementedError(
            "Cox's loss couples the samples of a risk set, so none has a value of its own. "
            "Use total(prediction, y, weight)."
        )

    def prox(self, v: Tensor, y: Any, step: Tensor | float) -> Tensor:
        raise NotImplementedError(
            "Cox's loss couples the samples of a risk set, so it has no prox. Use the gradient of "
            "total(prediction, y, weight), or fit it with solve or LogContrastLayer."
        )

    def total(self, prediction: Tensor, y: Any, weight: Tensor) -> Tensor:
        y = y._stacked()[0].to(prediction.device) if isinstance(y, Survival) else y
        rows = prediction.double()
        return self._term_of(y, weight.double()).value(rows, rows).to(prediction.dtype)

    def _term_of(self, y: Tensor, weight: Tensor) -> CoxTerm:
        return CoxTerm.of(y, weight, self.ties == "efron")

    def _read_response(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        if isinstance(y, Survival):
            return y._stacked(read)
        shape = np.shape(y)
        if len(shape) < 2 or shape[-2] != read.n or not 2 <= shape[-1] <= (2 if is_frame(y) else 4):
            raise TypeError(f"y has shape {tuple(shape)}, but Cox needs torchlc.Survival(time, event).")
        return _with_ties(read("y", y, n=read.n, columns=None).double()), None

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        counted, (time, event, *others) = weight > 0, y.detach().unbind(-1)
        is_coded = (event == 0) | (event == 1)
        coding = "Code censoring as 0 and an event as 1. For R's 1 and 2, pass event == 2."
        faults = [("event", event, ~is_coded, "has a code other than 0 and 1", coding)]
        faults.append(("time", time, time < 0, "is negative", "Count from the start of follow-up."))
        for stratum in others[:1]:
            is_odd = (stratum < 0) | (stratum.frac() != 0)
            faults.append(("strata", stratum, is_odd, "is no code", "For a batch, pass integers from 0."))
        for start in others[1:]:
            faults.append(("start", start, start < 0, "is negative", "Count from the start of follow-up."))
            late = "A row is at risk after its start, so drop rows of no length."
            faults.append(("start", start, start >= time, "is at or after its row's time", late))
        for name, values, is_bad, cause, remedy in faults:
            is_bad = is_bad & counted
            reject(name, plain(values.expand_as(is_bad)), plain(is_bad), cause, remedy)
        refuse(~(counted & (event == 1)).any(-1), "y has no event{}. Cox's likelihood needs at least one.")
        return torch.stack([time, (event == 1).to(y.dtype), *others], -1)

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return (weight * y[..., 1]).sum(-1)

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        return y.new_zeros(1, 1), y.new_ones(1, 1)

    def _score_unit(self, samples: Samples) -> Tensor:
        return torch.ones_like(samples.spread)

    def _term(self, samples: Samples) -> tuple[Term, None]:
        return self._term_of(samples.y, samples.weight), None

    def _baseline(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        steps = self._term_of(y, weight).log_hazard(prediction)
        stratum = y[..., 2] if y.shape[-1] > 2 else torch.zeros_like(steps)
        return torch.stack(torch.broadcast_tensors(y[..., 0], stratum, steps), -1)

    def extra_repr(self) -> str:
        return f"ties={self.ties!r}"
