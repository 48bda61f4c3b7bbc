"""The caller's arguments as tensors on X's device, aligned by name where they have names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import losses, penalties
from ..._support.checks import as_labels, as_tensor, check_choice, check_flag, check_shape, refuse_mps
from ..._support.component import like
from ..._support.frames import (
    align_columns,
    align_rows,
    as_pandas,
    check_frame,
    column_names,
    is_frame,
    is_pandas,
    row_names,
)
from ..._support.groups import Groups
from ..._support.internals import is_under_transform
from ...losses import Blocks, Loss
from ...losses.base import Setting
from ...outcomes import Outcome
from ...penalties.bounds import Box
from ...penalties.summands import Summand
from ..problem import Names, Problem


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
    weight: Tensor | None = None

    @property
    def counted(self) -> Tensor:
        if self.weight is None or is_under_transform():
            return torch.ones((), device=self.device)
        return self.weight.reshape(-1, self.n).bool().any(0)

    def aligned(self, name: str, value: Any) -> Any:
        return align_rows(name, value, self.ids)

    def __call__(self, name: str, value: Any, **sizes: int | None) -> Tensor:
        tensor = (
            self._from_pandas(name, value, len(sizes))
            if is_pandas(value)
            else on_device(name, value, self.device)
        )
        check_shape(name, tensor, **sizes)
        return tensor

    def _from_pandas(self, name: str, value: Any, n_dims: int) -> Tensor:
        value = self.aligned(name, value)
        if not self.masks:
            check_frame(name, value)
        tensor = on_device(name, value, self.device)
        if tensor.ndim == n_dims:
            return tensor
        return tensor.mT.squeeze(0) if is_frame(value) else tensor[:, None]


@dataclass
class Flattened:
    """A penalty that comes as its summands, as from a graph."""

    summands: list[Summand]


class Arguments:
    """Those of `solve`, in the caller's shapes. `unchecked` names those whose values are new."""

    X: Tensor
    y: Tensor
    loss: Loss
    outcome: Outcome
    summands: list[Summand]
    settings: dict[tuple[Loss, str], Setting]
    penalty_name: str | None = None
    bounds: tuple[Box, ...] = ()
    # Whether NaN in y is a gap in one of its outcomes.
    has_gaps = False
    weight: Tensor | None = None
    covariates: Tensor | None = None
    offset: Tensor | None = None
    constraints: Tensor | str | None = None
    groups = Groups()
    n_groups: int | None = None
    names = Names()
    intercept = True
    standardize = False

    def __init__(self, masks: bool) -> None:
        self.masks = masks
        self.unchecked: set[str] = set()
        # Python lists have no precision of their own to impose.
        self.dtypes: tuple[torch.dtype, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Arguments":
        """Those that make this single problem."""
        given = cls(masks=False)
        given.X = problem.X[0]
        given.y = problem.y[0]
        given.weight = problem.weight[0]
        given.covariates = _unbatched(problem.covariates)
        given.offset = _unbatched(problem.offset)
        given.constraints = _unbatched(problem.constraints)
        given.loss = problem.loss
        given.outcome = problem.loss._outcome
        given.settings = {key: (tensor[0], tensor.ndim - 1) for key, tensor in problem.settings.items()}
        given.summands = [summand.with_settings(_unbatched) for summand in problem.penalty]
        given.bounds = () if problem.bounds is None else (problem.bounds.map(_unbatched),)
        given.has_gaps = given.outcome.is_many and bool(given.y.isnan().any())
        given.groups = problem.groups
        if problem.layout.has_scale_groups and not given.outcome.is_many:
            given.n_groups = problem.groups.count
        given.names = problem.names
        given.intercept = problem.intercept
        given.standardize = problem.standardize
        return given

    def update(self, given: Mapping[str, Any]) -> None:
        """Take in these keywords of `solve`, in place of what it had."""
        self.unchecked.update(given)
        for name in ("intercept", "standardize"):
            if name in given:
                check_flag(name, given[name])
                setattr(self, name, bool(given[name]))
        if "loss" in given:
            loss = given["loss"]
            self.loss = losses._shared(loss) if isinstance(loss, str) else losses._as_loss(loss)
            self.outcome = self.loss._outcome
        if "X" in given:
            self._read_table(as_pandas(given["X"]), given)
        self._read_samples(given)
        if "constraints" in given:
            self.constraints = _read_constraints(given["constraints"], self.names.parts, self.X.device)
        if "scale_groups" in given:
            labels = align_rows("scale_groups", given["scale_groups"], self.names.samples)
            self.groups, self.n_groups = _read_scale_groups(labels, self.loss, self.X)
        if "loss" in given or "scale_groups" in given:
            self.unchecked.add("loss")
            self.settings = _read_settings(self.loss, self.n_groups)
        if "penalty" in given:
            penalty = given["penalty"]
            self.penalty_name = penalty if isinstance(penalty, str) else None
            self.summands, self.bounds = _apart_from_bounds(_read_penalty(penalty, self.names.parts), self.X)

    def _read_table(self, X: Any, given: Mapping[str, Any]) -> None:
        if not self.masks:
            check_frame("X", X)
        others = (given.get("y"), given.get("covariates"))
        device = (
            None if isinstance(X, Tensor) else next((t.device for t in others if isinstance(t, Tensor)), None)
        )
        self.X = as_tensor("X", X, device)
        check_shape("X", self.X, n=None, p=None)
        refuse_mps("X", self.X)
        if 0 in self.X.shape[-2:]:
            raise ValueError(
                f"X must have at least one sample and one part, but has shape {tuple(self.X.shape)}."
            )
        self._note_dtype(self.X, X)
        if is_frame(X):
            self.names = self.names._replace(parts=column_names(X), samples=row_names(X))
        elif self.names.parts is not None:
            self.names = self.names._replace(parts=None)

    def _read_samples(self, given: Mapping[str, Any]) -> None:
        read = SampleReader(self.X.shape[-2], self.X.ndim - 2, self.names.samples, self.X.device, self.masks)
        if "covariates" in given:
            self.covariates = None
            if (covariates := as_pandas(given["covariates"])) is not None:
                self.covariates = read("covariates", covariates, n=read.n, q=None)
                self.names = self.names._replace(covariates=column_names(covariates))
                self._note_dtype(self.covariates, covariates)
        if "sample_weight" in given:
            weight = given["sample_weight"]
            self.weight = None if weight is None else read("sample_weight", weight, n=read.n)
        read.weight = self.weight
        if "y" in given:
            self._read_response(as_pandas(given["y"]), read)
        if "offset" in given:
            self.offset = _read_offset(given["offset"], self.outcome, self.y, self.names.levels, read)

    def _read_response(self, y: Any, read: SampleReader) -> None:
        outcome = self.outcome
        # Only a frame of several outcomes can have gaps. In a tensor, as from a network, NaN is a fault.
        is_several = is_frame(y) and y.shape[1] > 1 and outcome._y_dims == 1
        if is_several:
            self.names = self.names._replace(outcomes=column_names(y))
        if is_several and not self.masks and y.isna().any(axis=None):
            check_frame("y", y.fillna(0))
            values = on_device("y", read.aligned("y", y).astype(float), read.device).mT
            check_shape("y", values, n=read.n)
            self.y, is_known = without_gaps(values.to(_float_dtype(y)))
            self.weight = is_known.double() if self.weight is None else self.weight * is_known
            self.unchecked.add("sample_weight")
        else:
            self.has_gaps |= outcome.is_many and is_frame(y) and bool(y.isna().any(axis=None))
            # A reader that masks leaves the gaps of a frame alone.
            self.y, levels = outcome._read(y, replace(read, masks=True) if self.has_gaps else read)
            if levels:
                # What is saved holds plain values only.
                levels = [level if type(level) in (int, float, bool) else str(level) for level in levels]
                self.names = self.names._replace(levels=levels)
        if outcome._sets_dtype:
            self._note_dtype(self.y, y)

    def _note_dtype(self, tensor: Tensor, given: Any) -> None:
        if tensor.is_floating_point() and not isinstance(given, list | tuple):
            self.dtypes += (tensor.dtype,)


def without_gaps(y: Tensor) -> tuple[Tensor, Tensor]:
    """Outcomes (K, n), with a value that the loss accepts in place of each NaN; and which were known."""
    is_known = ~y.isnan()
    first_known = y.gather(1, is_known.long().argmax(1, keepdim=True))
    return torch.where(is_known, y, first_known), is_known


def _float_dtype(frame: Any) -> torch.dtype:
    return torch.float32 if (frame.dtypes == "float32").all() else torch.float64


def _unbatched(value: Any) -> Any:
    return value[0] if isinstance(value, Tensor) else value


def _read_offset(offset: Any, outcome: Outcome, y: Tensor, classes: Any, read: SampleReader) -> Tensor | None:
    """(..., n), or (..., n, K) for K classes."""
    if offset is None:
        return None
    sizes = {"n": read.n} | ({"K": y.shape[-1]} if outcome.has_class_axis else {})
    if isinstance(offset, int | float) or getattr(offset, "ndim", None) == 0:
        return on_device("offset", offset, read.device).expand(*sizes.values())
    if classes and "K" in sizes:
        offset = align_columns("offset", offset, list(map(str, classes)), "classes as y")
    return read("offset", offset, **sizes)


def _read_constraints(constraints: Any, names: list[str] | None, device: torch.device) -> Tensor | str | None:
    if constraints is None:
        return None
    if isinstance(constraints, str):
        check_choice("constraints", constraints, ["zero-sum"])
        return constraints
    constraints = align_rows("constraints", constraints, names, "parts as X")
    if isinstance(constraints, Tensor) and constraints.device.type == "cpu":
        # The builders of constraints see no X, and so cannot know its device.
        constraints = constraints.to(device)
    return on_device("constraints", constraints, device)


def _read_scale_groups(labels: Any, loss: Any, design: Tensor) -> tuple[Groups, int | None]:
    if labels is None:
        return Groups(), None
    codes, levels = as_labels("scale_groups", labels, design.shape[-2])
    if loss._outcome.is_many:
        raise ValueError(
            "scale_groups has no meaning for MultiTask, whose outcomes have a scale each. Leave it out."
        )
    if not loss._has_scale:
        raise ValueError(
            f"scale_groups has no meaning for {type(loss).__name__}, which has no scale. Leave it out."
        )
    is_needed = len(levels) > 1 or isinstance(loss, Blocks)
    return Groups(codes.to(design.device)[None], len(levels)) if is_needed else Groups(), len(levels)


def _read_settings(loss: Loss, n_groups: int | None) -> dict[tuple[Loss, str], Setting]:
    """A block of a loss covers one scale group."""
    settings = {}
    for owner in (loss, *loss._members()) if isinstance(loss, Blocks) else (loss,):
        owner._check_formula()
        for name, setting in owner._settings(n_groups if owner is loss else None).items():
            settings[owner, name] = setting
    return settings


def _read_penalty(penalty: Any, names: list[str] | None) -> list[Summand]:
    if isinstance(penalty, Flattened):
        return penalty.summands
    module = penalties._shared(penalty) if isinstance(penalty, str) else penalties._as_penalty(penalty)
    summands = module._summands()
    for summand in summands:
        summand.penalty._check(names)
    return summands


def _apart_from_bounds(summands: list[Summand], X: Tensor) -> tuple[list[Summand], tuple[Box, ...]]:
    """Bounds alone get a penalty of 0, so that there always is one."""
    modules = [summand.penalty for summand in summands if summand.kind == "bounds"]
    if not modules:
        return summands, ()
    others = [summand for summand in summands if summand.kind != "bounds"]
    bounds = tuple(Box(_read_bound(module.lower, X), _read_bound(module.upper, X)) for module in modules)
    return others or [penalties._shared("ridge")._summands()[0].times(0.0)], bounds


def _read_bound(bound: Tensor | float, X: Tensor) -> Tensor:
    """(..., p)."""
    tensor = like(bound, X.new_empty(0, dtype=torch.float64))
    return tensor if tensor.ndim and tensor.shape[-1] != 1 else tensor.expand(*tensor.shape[:-1], X.shape[-1])
