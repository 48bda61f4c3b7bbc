"""One data set with one model, to be solved for many weights and lambdas."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, as_labels, check_finite, check_nonnegative
from .._support.eager import eager
from .._support.frames import align_rows
from .._support.memory import chunks
from .._support.progress import progress_bar
from .._support.triangular import triangular_factor
from ..data.preparation import Preparation
from ..exceptions import quiet, resampling
from ..fitting.execution import critical_lambdas
from ..fitting.failures import report_failures, tallied
from ..fitting.fit import Fit
from ..fitting.problem import Names, Problem
from ..fitting.reading.arguments import Arguments
from ..fitting.reading.assembly import derive_problem, read_problem
from ..fitting.solve import check_convergence, read_method, solve_problem
from ..losses import _as_loss
from ..outcomes import Outcome
from ..penalties import L1, _as_penalty
from .response import Response
from .sharding import shard

T = TypeVar("T")
_PROBLEM = (
    "covariates",
    "offset",
    "sample_weight",
    "constraints",
    "scale_groups",
    "loss",
    "penalty",
    "intercept",
    "standardize",
    "class_weight",
)
_MODEL = (*_PROBLEM, "solver", "on_failure")
_STORED = ("on_failure", "n", "dtype", "preparation", "names", "sample_ids", "covariate_names", "levels")


class Study:
    """One checked `problem`, from which those of folds, permutations and other lambdas are derived.

    Classes are balanced within each fit, so the problem has the weights as they were given.
    """

    def __init__(self, X: Any, y: Any, model: dict[str, Any], names: Sequence[str] | None = None) -> None:
        if unknown := [key for key in model if key not in _MODEL]:
            raise TypeError(
                f"{unknown[0]} is not an argument here. The model's arguments are {', '.join(_MODEL)}."
            )
        method = read_method(model.get("solver"), on_failure=model.get("on_failure", "warn"))
        self.solver = method.solver
        self.on_failure = method.on_failure
        self.class_weight = model.get("class_weight")
        self.penalty = _as_penalty(model.get("penalty", "l1"))
        given = {key: model[key] for key in _PROBLEM if key in model and key != "class_weight"}
        given |= {"loss": _as_loss(model.get("loss", "ls")), "penalty": self.penalty}
        problem = read_problem(X, y, 1.0, **given).map(Tensor.detach)
        if problem.layout.shape:
            raise ValueError(
                f"X, y and the model must make one problem, but they make a batch {problem.layout.shape}. "
                "Pass one at a time."
            )
        self._hold(problem)
        self.n = int(self.weight.count_nonzero())
        self.dtype = problem.layout.dtype
        self.preparation = Preparation._behind(X)
        self.names = problem.names.parts if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != self.p:
            raise ValueError(
                f"names must have one entry for each of the {self.p} parts, but has {len(self.names)}."
            )
        self.sample_ids = problem.names.samples
        self.covariate_names = problem.names.covariates
        self.levels = problem.names.levels

    def _hold(self, problem: Problem) -> None:
        """Inner fits have no names, and `named` gives them to the one that the user gets."""
        self.problem = replace(problem, names=Names())
        given = Arguments.of(problem)
        self.X = given.X
        self.p = given.X.shape[1]
        self.y = given.y
        self.weight = problem.weight[0]
        self.offset = given.offset
        self.covariates = given.covariates
        self.constraints = given.constraints
        self.loss = given.loss

    def __getstate__(self) -> dict[str, Any]:
        """The arguments that make it again. So a pickle depends on no record of the solver's."""
        return {name: getattr(self, name) for name in ("X", "y", "model", *_STORED)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        y = state["y"]
        model = state["model"]
        if model["loss"]._outcome.has_offset and y.ndim == 2:
            # Up to version 0.3, each count was kept with its offset.
            model = model | {"offset": y[:, 1]}
            y = y[:, 0]
        may_have_gaps = model["loss"]._outcome.is_many
        with quiet():
            Study.__init__(self, state["X"], y.nan_to_num(0.0) if may_have_gaps else y, model)
        if may_have_gaps:
            # Only a frame may bring gaps in, so they are put back.
            self._hold(replace(self.problem, y=y[None]))
        vars(self).update({name: state[name] for name in _STORED if name in state})

    @property
    def model(self) -> dict[str, Any]:
        """The keyword arguments that go with X and y, for the public functions."""
        return {
            "loss": self.loss,
            "penalty": self.penalty,
            "constraints": self.constraints,
            "covariates": self.covariates,
            "offset": self.offset,
            "intercept": self.intercept,
            "sample_weight": self.weight,
            "scale_groups": self.scale_groups,
            "standardize": self.standardize,
            "class_weight": self.class_weight,
            "solver": self.solver,
        }

    @property
    def intercept(self) -> bool:
        return self.problem.intercept

    @property
    def standardize(self) -> bool:
        return self.problem.standardize

    @property
    def scale_groups(self) -> Tensor | None:
        """(n,), their codes."""
        if not self.problem.layout.has_scale_groups or self.outcome.is_many:
            return None
        codes = self.problem.groups.codes
        return torch.zeros_like(self.weight, dtype=torch.long) if codes is None else codes[0]

    @property
    def response(self) -> Response:
        return Response(self.y, self.weight, self.offset if self.outcome.has_offset else None)

    @property
    def observed(self) -> Tensor:
        """y as results show it."""
        return self.outcome._observed(self.y, self.offset)

    def refuse_offset(self) -> None:
        """For the procedures that know an offset only as the exposure of counts."""
        if self.offset is not None and not self.outcome.has_offset:
            raise ValueError('offset is for loss="poisson" here. Pass it as a covariate, or use solve.')

    @property
    def labels(self) -> list[str]:
        return self.names or [f"part {index}" for index in range(self.p)]

    @property
    def outcome(self) -> Outcome:
        return self.loss._outcome

    @property
    def has_plain_l1(self) -> bool:
        """Whether the penalty is L1 with no weights and no operator."""
        return type(self.penalty) is L1 and self.problem.penalty[0].is_plain and self.penalty.weights is None

    @property
    def classes(self) -> Tensor | None:
        """(n,), the codes whose shares folds and subsamples keep: classes, events, or counts above 0."""
        return self.outcome.strata(self.y)

    @property
    def constraint_matrix(self) -> Tensor:
        """C (p, K), with unit columns."""
        given = self.constraints
        if not isinstance(given, Tensor):
            return self.X.new_full((self.p, int(given is not None)), self.p**-0.5)
        return torch.nn.functional.normalize(given.detach().double(), dim=0, eps=1e-300)

    def free_dimensions(self, support: Tensor) -> Tensor:
        """The support's size less the rank of C on it: (..., p) bool to (...)."""
        matrix = self.constraint_matrix
        if matrix.shape[1] == 1:
            return support.sum(-1) - (support & (matrix[:, 0] != 0)).any(-1).long()
        rows = triangular_factor(matrix * support[..., None])
        return support.sum(-1) - torch.linalg.matrix_rank(rows, rtol=1e-7)

    def codes(self, name: str, labels: Any) -> np.ndarray:
        """Labels of the samples as codes from 0, matched by id where both have ids."""
        return as_labels(name, align_rows(name, labels, self.sample_ids), len(self.y))[0].numpy()

    def units(self, groups: Any) -> np.ndarray:
        """The code of each sample's independent unit: its group, or else itself."""
        return np.arange(len(self.y)) if groups is None else self.codes("groups", groups)

    def changed(self, **changes: Any) -> "Study":
        """The same study with other arguments of `solve`, such as y and `sample_weight`."""
        with quiet():
            return self.with_problem(derive_problem(self.problem, 1.0, **changes))

    def with_problem(self, problem: Problem) -> "Study":
        other = Study.__new__(Study)
        vars(other).update(vars(self))
        other._hold(problem)
        return other

    def read_lams(self, lams: Any, name: str = "lams") -> Tensor:
        values = torch.atleast_1d(as_float(name, lams).detach().to(self.X))
        if values.ndim != 1 or not len(values):
            raise ValueError(
                f"{name} must be one or more numbers in a row, but has shape {tuple(values.shape)}."
            )
        check_finite(name, values)
        check_nonnegative(name, values)
        return values

    def derived(self, lam: Any = 1.0, **changes: Any) -> Problem:
        """The problem, or the batch, that these arguments of `solve` make of the study's."""
        arguments: dict[str, Any] = {
            "class_weight": self.class_weight,
            "memory": self.solver.memory,
        } | changes
        with quiet():
            return derive_problem(self.problem, lam, **arguments)

    @eager
    def solve(self, lam: Any, warm_start: Any = None, **changes: Any) -> Fit:
        """A float64 fit, whose failures are reported. `warm_start` is a `Fit` or a `Start`."""
        is_resampled = "y" in changes or "sample_weight" in changes
        method = read_method(changes.pop("solver", self.solver), changes.pop("backward", "implicit"))
        # A mask would zero the members that fail, so the study applies its own `on_failure` afterwards.
        with quiet(), tallied(), resampling() if is_resampled else nullcontext():
            fit = solve_problem(self.derived(lam, **changes), method, warm_start, None)
            check_convergence(fit, method)
        self.report(fit.converged, fit.residual)
        return fit

    @torch.no_grad()
    def critical_lambdas(self, precision: float = 1e-10, **changes: Any) -> Tensor:
        """`lambda_max` (B,) of the batch that these changes to the arguments of `solve` make."""
        tops, residual = critical_lambdas(self.derived(**changes), self.solver, precision)
        self.report(residual <= max(self.solver.tol, 1e-10), residual)
        return tops.squeeze(1)

    @torch.no_grad()
    def null_residuals(self, **changes: Any) -> Tensor:
        """(n,) or (n, K): y less what the covariates alone expect, which is minus that fit's score."""
        no_parts = {
            "X": torch.zeros_like(self.X[:, :1]),
            "penalty": "l1",
            "constraints": None,
            "standardize": False,
        }
        return -self.solve(1.0, **no_parts, **changes).score

    def predict(self, fit: Fit) -> Tensor:
        """The predictions for the study's own samples, with their offset."""
        X = self.X
        if self.p > 2 * len(X) and not fit.coef.requires_grad:
            # Of a wide table's parts, most are in no fit.
            used = fit.coef.reshape(-1, self.p).any(0).nonzero()[:, 0]
            X = X[:, used]
            fit = replace(fit, coef=fit.coef.index_select(-1, used), names=None)
        with quiet():
            return fit.predict(X, self.covariates, offset=self.offset)

    def report(self, converged: Tensor, residual: Tensor) -> None:
        report_failures(converged, residual, self.solver, self.on_failure)

    def named(self, fit: Fit) -> Fit:
        """The fit as the user gets it: in their dtype, and with their names."""
        extras: dict[str, Any] = {
            "names": self.names,
            "covariate_names": self.covariate_names,
            "preparation": self.preparation,
            "levels": self.levels,
        }
        fit = fit.detach()
        return replace(fit if fit.coef.dtype == self.dtype else fit.to(self.dtype), **extras)

    @torch.no_grad()
    def fit(self, lam: Any, **changes: Any) -> Fit:
        return self.named(self.solve(lam, **changes))

    @torch.no_grad()
    def sweep(
        self,
        count: int,
        work: Callable[[slice], T],
        *,
        fits_each: int = 1,
        n_vectors: int = 32,
        progress: bool | None = None,
        process_group: Any = None,
    ) -> list[T]:
        """Call `work` on slices of `count` tasks that keep to the memory budget, in order.

        A fit is taken to hold `n_vectors` vectors of the samples and of the parts.
        """
        # The solver bounds its own workspace. This is for the inputs and the results.
        bytes_each = 8 * fits_each * n_vectors * (len(self.y) + self.p) * self.y[0].numel()

        def run(own: range) -> list[T]:
            results = []
            with progress_bar(len(own) * fits_each, progress) as advance:
                for piece in chunks(len(own), bytes_each, self.solver.memory, self.X.device):
                    results.append(work(slice(own.start + piece.start, own.start + piece.stop)))
                    advance((piece.stop - piece.start) * fits_each)
            return results

        return run(range(count)) if process_group is None else shard(count, run, process_group)
