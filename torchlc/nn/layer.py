"""The fit as a module."""

from typing import Any

from torch import Tensor, nn

from .._support.checks import as_float, check_choice, check_finite, check_nonnegative, check_positive
from .._support.component import store
from .._support.eager import eager
from .._support.frames import column_names, is_frame, order_of, row_names
from ..data.preparation import Preparation
from ..fitting.arguments import read_problem
from ..fitting.fit import Fit
from ..fitting.solve import check_convergence, read_method, solve_problem
from ..losses import Loss, _as_loss
from ..penalties import Penalty, _as_penalty
from ..solver.options import DouglasRachford
from ._versioned import Versioned


class LogContrastLayer(Versioned):
    """Fits in its forward pass: ``layer(X, y)`` is ``solve(X, y, layer.lam, ...)``.

    It keeps no solver state. Parameters of the loss, the penalty and the solver are the layer's too.

    Args:
        lam: A number or a tensor (...). None means the theoretical lambda_0 of each call's data.
        learn_lam: Learn the parameter `log_lam`, so that lambda stays positive. With ``lam=None``,
            lambda is ``lambda_0 * exp(log_lam)``, and `log_lam` starts at 0.

    The other arguments are those of `solve`.
    """

    log_lam: nn.Parameter | None
    fixed_lam: Tensor | None
    constraints: Any

    def __init__(
        self,
        lam: Tensor | float | None = None,
        learn_lam: bool = False,
        loss: str | Loss = "ls",
        *,
        penalty: str | Penalty = "l1",
        constraints: Any = "zero-sum",
        intercept: bool = True,
        solver: DouglasRachford | None = None,
        backward: str = "implicit",
        on_failure: str = "warn",
    ) -> None:
        super().__init__()
        check_choice("backward", backward, ("implicit", "unroll"))
        check_choice("on_failure", on_failure, ("warn", "raise", "mask"))
        self.loss, self.penalty, self.solver = _as_loss(loss), _as_penalty(penalty), solver
        self.intercept, self.backward, self.on_failure = intercept, backward, on_failure
        self.is_relative, self._part_names = lam is None, row_names(constraints)
        if isinstance(constraints, str):
            self.constraints = constraints
        else:
            store(self, "constraints", constraints)
        level = as_float("lam", 1.0 if lam is None else lam)
        check_finite("lam", level)
        (check_positive if learn_lam else check_nonnegative)("lam", level)
        self.log_lam = nn.Parameter(level.detach().log()) if learn_lam else None
        is_fixed = not learn_lam and lam is not None
        store(self, "fixed_lam", (lam if isinstance(lam, Tensor) else level) if is_fixed else None, "lam")

    @property
    def lam(self) -> Tensor | None:
        """The current lambda; None where it depends on the data, and then `Fit.lam` has it."""
        if self.is_relative:
            return None
        return self.fixed_lam if self.log_lam is None else self.log_lam.exp()

    @eager
    def forward(
        self,
        X: Any,
        y: Any,
        *,
        lam: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
        scale_groups: Any = None,
        warm_start: Fit | None = None,
    ) -> Fit:
        """Fit X (..., n, p) to y (..., n). `lam` overrides the layer's own for this call."""
        factor = self.log_lam.exp() if self.is_relative and self.log_lam is not None else None
        constraints = self.constraints
        if self._part_names is not None and is_frame(X):
            remedy = "Build the constraints from X's columns."
            constraints = constraints[
                order_of("constraints", self._part_names, column_names(X) or [], "parts as X", remedy)
            ]
        method = read_method(self.solver, self.backward, self.on_failure)
        problem = read_problem(
            X,
            y,
            self.lam if lam is None else lam,
            lam_factor=factor,
            loss=self.loss,
            penalty=self.penalty,
            constraints=constraints,
            covariates=covariates,
            intercept=self.intercept,
            sample_weight=sample_weight,
            scale_groups=scale_groups,
            masks=self.on_failure == "mask",
            memory=method.solver.memory,
        )
        fit = solve_problem(problem, method, warm_start, Preparation._behind(X))
        check_convergence(fit, method)
        return fit

    def get_extra_state(self) -> Tensor:
        """The version; followed by a 1 where `log_lam` is relative to lambda_0."""
        version = super().get_extra_state()
        return version.new_tensor([version, 1]) if self.is_relative and self.log_lam is not None else version

    def set_extra_state(self, state: Any) -> None:
        version, *marks = state.reshape(-1)
        super().set_extra_state(version)
        if self.log_lam is not None:
            self.is_relative = bool(marks)

    def extra_repr(self) -> str:
        lam = self.lam
        shown = "lambda_0" if lam is None else f"{lam.item():.4g}" if lam.numel() == 1 else tuple(lam.shape)
        return f"lam={shown}, learn_lam={self.log_lam is not None}"
