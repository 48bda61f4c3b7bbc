"""A layer's call as a graph holds it: a list of tensors, their names, and the other settings as text.

An operator's arguments can be nothing else, and exported programs store them. So new settings need a default.
"""

from ast import literal_eval
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .. import losses, penalties
from ..fitting.fit import TENSOR_FIELDS, Fit
from ..fitting.problem import Method
from ..fitting.reading.arguments import Flattened
from ..fitting.reading.assembly import read_problem
from ..fitting.solve import check_convergence, read_method, solve_problem
from ..losses import Loss, Survival
from ..penalties.summands import Summand
from ..solver.options import DouglasRachford
from ._notices import Notices

# The last is empty for a fit that has none.
FIELDS = (*TENSOR_FIELDS, "_baseline")
SOLVER_FLOATS = ("tol", "gamma", "mu")
# It follows the name of a tensor whose gradient will be asked for.
WANTED = "*"
_TIMES = ("time", "event", "start", "strata")


class RecordedCall:
    """All that is the same in each run of one node."""

    def __init__(self, names: str, settings: str) -> None:
        marked = names.split()
        self.names = [name.rstrip(WANTED) for name in marked]
        self.wanted = [place for place, name in enumerate(marked) if name.endswith(WANTED)]
        self.chosen = literal_eval(settings)
        self.outcome = losses._shared(self.chosen["loss"])._outcome
        self.dtype = getattr(torch, self.chosen.get("dtype", "float64"))
        # A graph has no layer to keep them in, so graphs with the same settings share theirs.
        self.notices = Notices()

    def fields(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The `FIELDS` of the ordinary eager fit, with all its checks."""
        fit, method = self.solve(tensors, None)
        is_training = self.chosen["is_training"]
        if self.outcome.has_class_axis:
            self._check_classes(fit, tensors)
        check_convergence(fit, method, self.notices.failures if is_training else None)
        if is_training:
            self.notices.check_gradients(fit, self.chosen["learns_lam"])
        return fields_of(fit)

    def solve(self, tensors: Sequence[Tensor], start: Fit | None) -> tuple[Fit, Method]:
        given: dict[str, Any] = dict(zip(self.names, tensors, strict=True))
        method = self._method(given)
        loss = self._loss(given)
        penalty = self._penalty(given)
        y = Survival(*(given.pop(name, None) for name in _TIMES)) if "time" in given else given.pop("y")
        problem = read_problem(
            y=y,
            loss=loss,
            penalty=penalty,
            constraints=given.pop("constraints", self.chosen["constraints"]),
            masks=method.on_failure == "mask",
            memory=method.solver.memory,
            **self.chosen["model"],
            **given,
        )
        problem.layout = problem.layout._replace(dtype=self.dtype)
        return solve_problem(problem, method, start, None), method

    def _method(self, given: dict[str, Any]) -> Method:
        floats: dict[str, Any] = {name: float(given.pop(name)) for name in SOLVER_FLOATS if name in given}
        solver = DouglasRachford(**self.chosen["solver"], **floats) if floats else None
        return read_method(solver, on_failure=self.chosen["on_failure"])

    def _loss(self, given: dict[str, Any]) -> Loss | str:
        settings = {name: given.pop(name) for name in ("rho", "scale") if name in given} | self.chosen[
            "of_loss"
        ]
        return losses._BY_NAME[self.chosen["loss"]](**settings) if settings else self.chosen["loss"]

    def _penalty(self, given: dict[str, Any]) -> Flattened:
        modules = {"l1": "group" if self.chosen["by_part"] else "l1", "ridge": "ridge"}
        summands = []
        for name, module in modules.items():
            if name in given:
                penalty: Any = penalties._shared(module)
                summands.append(Summand(penalty, penalty._kind, weights=given.pop(name)))
        return Flattened(summands)

    def _batch_shape(self, given: dict[str, Tensor]) -> torch.Size:
        n_event = dict.fromkeys(("X", "covariates", "constraints"), 2) | {"y": self.chosen["y_dims"]}
        n_event["offset"] = 1 + self.outcome.has_class_axis
        n_event |= dict.fromkeys(("lam", "lam_ratio", "lam_factor", "rho", "scale"), 0)
        leads = (tensor.shape[: max(0, tensor.ndim - n_event.get(name, 1))] for name, tensor in given.items())
        return torch.broadcast_shapes(*leads)

    def _check_classes(self, fit: Fit, tensors: Sequence[Tensor]) -> None:
        given = dict(zip(self.names, tensors, strict=True))
        if fit.batch_shape != self._batch_shape(given):
            raise ValueError(
                f"y has shape {tuple(given['y'].shape)}, which a graph cannot tell from a batch. Pass labels "
                "as integers with one dimension less than X, or probabilities as floats with as many as X."
            )

    def blank_fields(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """With the shapes and dtypes of `fields`, for a compiler."""
        given = dict(zip(self.names, tensors, strict=True))
        X = given["X"]
        n, p = X.shape[-2:]
        q = given["covariates"].shape[-1] if "covariates" in given else 0
        batch = self._batch_shape(given)
        classes = (self._n_classes(given),) if self.outcome.has_class_axis else ()
        n_summands = ("l1" in given) + ("ridge" in given)
        shapes = {
            "coef": (*classes, p),
            "intercept": classes,
            "covariate_coef": (*classes, q),
            "outliers": (n,),
            "mean_shift": (n,),
            "score": (n, *classes),
            "_restart": ((n + p * n_summands) * (classes[0] if classes else 1),),
        }
        dtypes = {"outliers": torch.bool, "converged": torch.bool, "n_iter": torch.long}
        fields = [
            X.new_empty((*batch, *shapes.get(name, ())), dtype=dtypes.get(name, self.dtype))
            for name in TENSOR_FIELDS
        ]
        return [*fields, X.new_empty((*batch, n, 3) if self.outcome.has_times else 0, dtype=torch.float64)]

    def _n_classes(self, given: dict[str, Tensor]) -> Any:
        classes = given["y"].shape[-1] if self.chosen["y_dims"] == 2 else self.chosen["of_loss"]["classes"]
        if classes is None:
            return torch.library.get_ctx().new_dynamic_size(min=2)
        return len(classes) if isinstance(classes, list) else classes


@lru_cache(maxsize=256)
def recorded_call(names: str, settings: str) -> RecordedCall:
    return RecordedCall(names, settings)


def fields_of(fit: Fit) -> list[Tensor]:
    baseline = fit.coef.new_empty(0, dtype=torch.float64) if fit._baseline is None else fit._baseline
    return [*(getattr(fit, name) for name in TENSOR_FIELDS), baseline]
