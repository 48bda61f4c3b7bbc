"""The fit as a module."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import (
    as_float,
    check_choice,
    check_finite,
    check_nonnegative,
    check_positive,
    reject,
)
from .._support.component import store
from .._support.eager import eager, is_captured
from .._support.frames import column_names, is_frame, order_of, row_names
from ..data.preparation import Preparation
from ..fitting.fit import Fit
from ..fitting.reading.assembly import read_problem
from ..fitting.solve import check_convergence, check_warm_start, read_method, solve_problem
from ..losses import Loss, _as_loss
from ..penalties import Penalty, _as_penalty
from ..solver.options import DouglasRachford
from ._capture import can_capture, captured_fit
from ._notices import Notices
from ._versioned import Versioned


class LogContrastLayer(Versioned):
    """Fits in its forward pass: ``layer(X, y)`` is ``solve(X, y, layer.lam, ...)``.

    It keeps no solver state. Parameters of the loss, the penalty and the solver are the layer's too.

    Args:
        lam: A number or a tensor (...). None means the theoretical lambda_0 of each call's data.
        learn_lam: Learn the parameter `log_lam`, so that lambda stays positive. With ``lam=None``,
            lambda is ``lambda_0 * exp(log_lam)``, and `log_lam` starts at 0.
        lam_ratio: In place of `lam`, a share of each member's own `lambda_max`, which suits features of any
            size. With `learn_lam` the parameter is its logit, `logit_ratio`, so that no model is empty.

    The other arguments are those of `solve`.
    """

    log_lam: nn.Parameter | None
    fixed_lam: Tensor | None
    fixed_ratio: Tensor | None
    constraints: Any
    # The defaults for pickles of format 1.
    standardize = False
    class_weight: str | None = None
    _has_ratio = False
    _is_scalar = False
    _notices: Notices | None = None

    def __init__(
        self,
        lam: Tensor | float | None = None,
        learn_lam: bool = False,
        loss: str | Loss = "ls",
        *,
        lam_ratio: Tensor | float | None = None,
        penalty: str | Penalty = "l1",
        constraints: Any = "zero-sum",
        intercept: bool = True,
        standardize: bool = False,
        class_weight: str | None = None,
        solver: DouglasRachford | None = None,
        backward: str = "implicit",
        on_failure: str = "warn",
    ) -> None:
        super().__init__()
        check_choice("backward", backward, ("implicit", "unroll"))
        check_choice("on_failure", on_failure, ("warn", "raise", "mask"))
        self.loss = _as_loss(loss)
        self.penalty = _as_penalty(penalty)
        self.solver = solver
        self.intercept = intercept
        self.backward = backward
        self.on_failure = on_failure
        self.standardize = standardize
        self.class_weight = class_weight
        self._part_names = row_names(constraints)
        if isinstance(constraints, str):
            self.constraints = constraints
        else:
            store(self, "constraints", constraints)
        if lam is not None and lam_ratio is not None:
            raise ValueError("lam and lam_ratio both set the penalty's level. Pass one of them.")
        self._has_ratio = lam_ratio is not None
        self.is_relative = lam is None and lam_ratio is None
        name, given = ("lam_ratio", lam_ratio) if self._has_ratio else ("lam", lam)
        level = as_float(name, 1.0 if given is None else given)
        check_finite(name, level)
        (check_positive if learn_lam else check_nonnegative)(name, level)
        self._is_scalar = not level.ndim
        fixed = None if learn_lam or given is None else level
        fixed = given if fixed is not None and isinstance(given, Tensor) else fixed
        self.log_lam = nn.Parameter(level.detach().log()) if learn_lam and not self._has_ratio else None
        store(self, "fixed_lam", None if self._has_ratio else fixed, "lam")
        if self._has_ratio:
            if learn_lam:
                reject(name, level, level >= 1, "is 1 or more, where the model is empty", "Start below 1.")
            self.logit_ratio = nn.Parameter(level.detach().logit()) if learn_lam else None
            store(self, "fixed_ratio", fixed, name)

    @property
    def lam(self) -> Tensor | None:
        """The current lambda; None where it depends on the data, and then `Fit.lam` has it."""
        if self.is_relative:
            return None
        return self.fixed_lam if self.log_lam is None else self._shaped(self.log_lam).exp()

    @property
    def lam_ratio(self) -> Tensor | None:
        """The current share of `lambda_max`, if the layer has one."""
        if not self._has_ratio:
            return None
        return self.fixed_ratio if self.logit_ratio is None else self._shaped(self.logit_ratio).sigmoid()

    def _shaped(self, parameter: Tensor) -> Tensor:
        """FSDP gives a scalar a dimension, which must not become one of the batch."""
        return parameter.reshape(()) if self._is_scalar and parameter.ndim else parameter

    def forward(
        self,
        X: Any,
        y: Any,
        *,
        lam: Any = None,
        loss: Loss | None = None,
        penalty: Penalty | None = None,
        covariates: Any = None,
        offset: Any = None,
        sample_weight: Any = None,
        scale_groups: Any = None,
        warm_start: Fit | None = None,
    ) -> Fit:
        """Fit X (..., n, p) to y (..., n). `lam`, `loss` and `penalty` override the layer's own."""
        is_relative = self.is_relative and self.log_lam is not None
        data = {
            "X": X,
            "y": y,
            "lam": self.lam if lam is None else lam,
            "lam_ratio": self.lam_ratio if lam is None else None,
            "lam_factor": self._shaped(self.log_lam).exp() if is_relative else None,  # type: ignore[arg-type]
            "constraints": self.constraints,
            "covariates": covariates,
            "offset": offset,
            "sample_weight": sample_weight,
        }
        loss = self.loss if loss is None else loss
        penalty = self.penalty if penalty is None else penalty
        model: dict[str, Any] = {
            "intercept": self.intercept,
            "standardize": self.standardize,
            "class_weight": self.class_weight,
        }
        levels = [data["lam"], data["lam_ratio"], data["lam_factor"] if lam is None else None]
        learns_lam = any(isinstance(level, Tensor) and level.requires_grad for level in levels)
        is_plain = scale_groups is None and warm_start is None and self.backward == "implicit"
        if is_captured() and is_plain and can_capture(loss, penalty, self.solver, data):
            is_training = self.training and torch.is_grad_enabled()
            return captured_fit(
                loss, penalty, self.solver, data, model, self.on_failure, is_training, learns_lam
            )
        model.update(loss=loss, penalty=penalty, scale_groups=scale_groups)
        return self._eager_fit(data, model, warm_start, learns_lam)

    @eager
    def _eager_fit(
        self, data: dict[str, Any], model: dict[str, Any], warm_start: Fit | None, learns_lam: bool
    ) -> Fit:
        if torch.compiler.is_exporting():
            raise ValueError(
                "This fit cannot be exported: that takes a built-in loss of one outcome, with L1, a ridge or "
                '"group", and no scale_groups, warm_start or backward="unroll". Export the fitted model, '
                "from head.to_linear(), or use UnrolledLogContrast."
            )
        if self._part_names is not None and is_frame(data["X"]):
            remedy = "Build the constraints from X's columns."
            order = order_of(
                "constraints", self._part_names, column_names(data["X"]) or [], "parts as X", remedy
            )
            data["constraints"] = self.constraints[order]
        method = read_method(self.solver, self.backward, self.on_failure)
        check_warm_start(warm_start)
        problem = read_problem(**data, **model, masks=self.on_failure == "mask", memory=method.solver.memory)
        fit = solve_problem(problem, method, warm_start, Preparation._behind(data["X"]))
        if not (self.training and fit.coef.requires_grad):
            check_convergence(fit, method)
            return fit
        self._notices = self._notices or Notices()
        check_convergence(fit, method, self._notices.failures)
        self._notices.check_gradients(fit, learns_lam)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        # A copy, or a pickle, has not warned yet.
        return {key: value for key, value in super().__getstate__().items() if key != "_notices"}

    def get_extra_state(self) -> Tensor:
        """The version, and whether `log_lam` is relative to lambda_0."""
        version = super().get_extra_state()
        return version.new_tensor([version, self.is_relative])

    def set_extra_state(self, state: Any) -> None:
        """Format 1 has the second entry only where it is 1."""
        version, *marks = state.reshape(-1)
        super().set_extra_state(version)
        if self.log_lam is not None:
            self.is_relative = bool(marks and marks[0] > 0.5)

    def extra_repr(self) -> str:
        name, learned = ("lam_ratio", self.logit_ratio) if self._has_ratio else ("lam", self.log_lam)
        # A sharded parameter has its values in other processes.
        is_hidden = learned is not None and type(learned) is not nn.Parameter
        level = learned if is_hidden else self.lam_ratio if self._has_ratio else self.lam
        if level is None:
            shown = "lambda_0"
        elif level.numel() == 1:
            shown = "..." if is_hidden or level.is_meta else f"{level.item():.4g}"
        else:
            shown = str(tuple(level.shape))
        return f"{name}={shown}, learn_lam={learned is not None}"
