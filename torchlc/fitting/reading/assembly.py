"""The one route from arguments to a `Problem`: read them, look up their plan, check their values, flatten."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._support.checks import as_float, check_choice, check_finite, is_finite, plain, precision_of
from ..._support.memory import always_fits, chunks, require_memory
from ...data.compositions import warn_if_unlogged
from ...exceptions import DataWarning, is_quiet, warn
from ...losses import Blocks, Loss
from ...losses.base import Setting
from ...penalties.bounds import Box
from ...penalties.summands import Summand
from ...penalties.theory import default_lambda
from ...terms.sparse import SparseMatrix
from ..bounds import check_bounds
from ..problem import Problem
from .arguments import Arguments, on_device
from .plan import Plan, plan_of
from .values import Values

# The loss's gradient is about as small as this share of the weight, and the certificate ends at 1e-10.
_LEAST_TELLING_WEIGHT = 1e-8

_DEFAULTS = {"loss": "ls", "penalty": "l1", "constraints": "zero-sum"}


def read_problem(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    lam_ratio: Any = None,
    lam_factor: Tensor | None = None,
    class_weight: str | None = None,
    masks: bool = False,
    memory: int | None = None,
    **model: Any,
) -> Problem:
    """The arguments are those of `solve`. `lam_factor` multiplies lambda_0."""
    given = Arguments(masks)
    given.update({**_DEFAULTS, "X": X, "y": y, **model})
    level = _read_level(given, lam, lam_ratio, lam_factor)
    return _assemble(given, level, lam_ratio is not None, class_weight, memory)


def derive_problem(
    base: Problem,
    lam: Any = None,
    *,
    lam_ratio: Any = None,
    class_weight: str | None = None,
    memory: int | None = None,
    **changes: Any,
) -> Problem:
    """A single problem with other arguments, which may make it a batch. Only these are read and checked."""
    given = Arguments.of(base)
    given.update(changes)
    given.dtypes = ()
    level = _read_level(given, lam, lam_ratio, None)
    return _assemble(given, level, lam_ratio is not None, class_weight, memory)


def _read_level(given: Arguments, lam: Any, lam_ratio: Any, lam_factor: Tensor | None) -> Tensor | float:
    if lam is not None and lam_ratio is not None:
        raise ValueError("lam and lam_ratio both set the penalty's level. Pass one of them.")
    if lam is None and lam_ratio is None:
        level = default_lambda(given.loss, given.summands, given.weight, given.X)
        return level if lam_factor is None else level * lam_factor.to(given.X.device, torch.float64)
    name, level = ("lam", lam) if lam_ratio is None else ("lam_ratio", lam_ratio)
    if isinstance(level, float) and 0 <= level < math.inf:
        return level
    return on_device(name, level, given.X.device)


def _assemble(
    given: Arguments, lam: Tensor | float, is_ratio: bool, class_weight: str | None, memory: int | None
) -> Problem:
    plan = plan_of(given, lam)
    splits_table = plan.n_members > 1 and _splits_table(given.X, plan, memory)
    _check_size(given, plan, splits_table)
    values = Values(given.masks)
    _check_samples(given, values, class_weight)
    if plan.n_outcomes > 1 and not is_quiet():
        refuse_group_of_outcomes(given.penalty_name, given.loss, plan.n_outcomes)
    X = given.X
    outcome = given.outcome
    constraints = values.admit("constraints", given.constraints, 2)
    has_several = isinstance(constraints, Tensor) and constraints.shape[-1] > 1
    lam = _flat_level("lam_ratio" if is_ratio else "lam", lam, X, plan, values)
    settings = {
        key: _flat_setting(key[1], setting, X, plan, values) for key, setting in given.settings.items()
    }
    penalty = tuple([_flat_summand(summand, X, plan, values) for summand in given.summands])
    boxes = [box.map(lambda bound: plan.flat(bound, 1)) for box in given.bounds]
    problem = Problem(
        X=X.new_empty(1, 0, X.shape[-1]) if splits_table else plan.flat(X, 2),
        y=plan.flat(given.y, outcome._y_dims),
        lam=lam,
        is_ratio=is_ratio,
        covariates=plan.flat(given.covariates, 2),
        offset=plan.flat(given.offset, 1 + outcome.has_class_axis),
        weight=plan.flat(given.weight, 1),
        constraints=plan.flat(constraints, 2),
        constraint_precision=precision_of(given.constraints) if has_several else 0.0,  # type: ignore[arg-type]
        intercept=given.intercept and not outcome.has_times,
        standardize=given.standardize,
        groups=given.groups,
        loss=given.loss,
        settings=settings,
        penalty=penalty,
        valid=None if values.valid is None else values.valid.expand(plan.layout.shape).reshape(-1),
        layout=plan.layout,
        names=given.names,
        designs=_distinct_designs(X, plan.layout.shape) if splits_table else None,
        has_infinite_weights=any(_has_infinite_weights(summand) for summand in penalty),
        bounds=Box.within_all(boxes) if boxes else None,
    )
    if boxes and not given.unchecked.isdisjoint(("penalty", "constraints")):
        check_bounds(problem)
    return problem


def _check_samples(given: Arguments, values: Values, class_weight: str | None) -> None:
    """Leaves the samples' data in float64, and their weights with a sum of 1."""
    outcome = given.outcome
    unchecked = given.unchecked
    weight = given.weight
    has_new_weights = weight is not None and "sample_weight" in unchecked
    is_mask = weight is not None and weight.dtype == torch.bool
    if weight is not None and has_new_weights:
        weight = values.admit_level("sample_weight", weight, 1)
    if "X" in unchecked:
        warn_if_unlogged(given.X)
    is_gap = given.y.isnan() if given.has_gaps else None
    if is_gap is not None:
        given.y = given.y.masked_fill(is_gap, 0)
    for name, n_event in (
        ("X", 2),
        ("y", outcome._y_dims),
        ("covariates", 2),
        ("offset", 1 + outcome.has_class_axis),
    ):
        if name in unchecked:
            setattr(given, name, values.admit(name, getattr(given, name), n_event, weight))
    if is_gap is not None:
        given.y = given.y.masked_fill(is_gap, torch.nan)
    if weight is None:
        weight = given.X.new_full(given.X.shape[-2:-1], 1 / given.X.shape[-2])
    elif has_new_weights:
        weight = values.normalised(weight)
    if has_new_weights or "y" in unchecked or "loss" in unchecked:
        given.y = _checked_response(given, weight, values)
    if given.offset is not None and "offset" in unchecked and not is_quiet():
        outcome._check_offset(given.offset, weight)
    if class_weight is not None:
        weight = _balanced(given, weight, class_weight)
    if has_new_weights and not is_mask and not is_quiet():
        _warn_if_outweighed(given, weight)
    given.weight = weight


def _checked_response(given: Arguments, weight: Tensor, values: Values) -> Tensor:
    """y, with harmless values where a sample without weight has none that the loss can take."""
    if not isinstance(given.loss, Blocks):
        return given.outcome.checked(given.y, weight, values.refuse_or_drop)
    for share in given.loss._shares(given.groups):
        # One block may well hold a single class.
        share.loss._outcome.checked(given.y[..., share.rows], weight[..., share.rows], lambda *_: None)
    return given.y


def _balanced(given: Arguments, weight: Tensor, class_weight: str) -> Tensor:
    check_choice("class_weight", class_weight, ["balanced"])
    balanced = given.outcome._balanced(given.y, weight)
    if balanced is None:
        name = type(given.loss).__name__
        raise ValueError(f"class_weight has no meaning for {name}, which has no classes. Leave it out.")
    return balanced


def _warn_if_outweighed(given: Arguments, weight: Tensor) -> None:
    shares = plain(weight)
    if not (shares * (shares < _LEAST_TELLING_WEIGHT)).any():
        return
    share = plain(given.outcome._telling_weight(given.y, weight))
    is_slight = (share > 0) & (share < _LEAST_TELLING_WEIGHT)
    if is_slight.any():
        warn(
            f"sample_weight leaves less than {_LEAST_TELLING_WEIGHT:g} of the total to the samples that make "
            "y vary, such as the second class or the events. That is near rounding, so the fit may be "
            "wrong. Bring the weights closer together.",
            DataWarning,
        )


def refuse_group_of_outcomes(penalty: Any, loss: Loss, n_outcomes: int) -> None:
    if penalty == "group" and n_outcomes > 1 and not loss._outcome.has_class_axis:
        raise ValueError(
            f'penalty="group" ties a part across the classes of one outcome, but y has {n_outcomes} '
            "outcomes, which are fitted apart. For outcomes that share their parts, pass "
            'loss=torchlc.MultiTask(), with y as (n, K) or as a frame. Otherwise pass penalty="l1", or a '
            "GroupL2 for groups of parts."
        )


def _flat_level(name: str, level: Tensor | float, X: Tensor, plan: Plan, values: Values) -> Tensor:
    """(B, 1)."""
    if not isinstance(level, Tensor):
        return X.new_full((plan.n_members, 1), level)
    level = values.admit_level(name, level, 0)
    if level.numel() != plan.n_members:
        level = level.expand(plan.layout.shape)
    return level.reshape(plan.n_members, 1)


def _flat_setting(name: str, setting: Setting, X: Tensor, plan: Plan, values: Values) -> Tensor:
    if not isinstance(setting, tuple):
        number = X.new_full((1, 1), setting)
        return number if math.isfinite(setting) else plan.flat(values.admit(name, number[0], 1), 1)
    tensor, n_event = setting
    return plan.flat(values.admit(name, tensor.to(X.device), n_event), n_event)


def _flat_summand(summand: Summand, X: Tensor, plan: Plan, values: Values) -> Summand:
    def flat_level(name: str, level: Any, width: int) -> Tensor:
        level = as_float(name, level).to(X.device)
        level = level if level.ndim else level.expand(width)
        return plan.flat(values.admit_level(name, level, 1, may_be_infinite=name == "weights"), 1)

    multipliers = [
        each if isinstance(each, float) and 0 <= each < math.inf else flat_level("multiplier", each, 1)
        for each in summand.multipliers
    ]
    weights = summand.weights
    if weights is not None:
        weights = flat_level("weights", weights, summand.n_weights(X.shape[-1]))
    operator = summand.operator
    if isinstance(operator, SparseMatrix):
        check_finite("operator", operator.values)
        operator = operator.with_values(operator.values.double()).map(lambda tensor: tensor.to(X.device))
    elif operator is not None:
        operator = plan.flat(values.admit("operator", as_float("operator", operator).to(X.device), 2), 2)
    groups = summand.groups and summand.groups.map(lambda codes: codes.to(X.device))
    return Summand(summand.penalty, summand.kind, tuple(multipliers), weights, operator, groups)


def _has_infinite_weights(summand: Summand) -> bool:
    return isinstance(summand.weights, Tensor) and not is_finite(summand.weights)


def _splits_table(X: Tensor, plan: Plan, memory: int | None) -> bool:
    """Whether X varies along some of the batch's dimensions only, and is too large to copy along the rest."""
    if not 1 < math.prod(X.shape[:-2]) < plan.n_members:
        return False
    return len(chunks(plan.n_members, 32 * X.shape[-2] * X.shape[-1], memory, X.device)) > 1


def _check_size(given: Arguments, plan: Plan, splits_table: bool) -> None:
    """Refuse what cannot fit at all, before anything of the batch's size is made."""
    X = given.X
    count = plan.n_members
    *lead, n, p = X.shape
    has_own_tables = math.prod(lead) > 1 and not splits_table and any(X.stride()[:-2])
    has_own_covariates = given.covariates is not None and math.prod(given.covariates.shape[:-2]) > 1
    n_copies = count if has_own_tables or has_own_covariates else 1
    n_floats = 4 * n_copies * n * p + 8 * count * (n + p)
    if not always_fits(n_floats):
        what = f"Fitting {count:,} problems of {n:,} by {p:,}"
        require_memory(n_floats, X.device, what, "Pass a smaller batch or table.")


def _distinct_designs(X: Tensor, shape: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    """Each X with the positions of its members."""
    n_designs = math.prod(X.shape[:-2])
    design_of = torch.arange(n_designs, device=X.device).view(X.shape[:-2]).expand(shape)
    members = design_of.flatten().argsort(stable=True).view(n_designs, -1)
    return list(zip(X.reshape(n_designs, 1, *X.shape[-2:]), members, strict=True))
