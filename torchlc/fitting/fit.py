"""The result of a fit."""

import os
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, fields, replace
from html import escape
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_version
from .._support.eager import is_captured
from .._support.frames import (
    align_rows,
    is_frame,
    row_names,
)
from .._support.internals import register_container
from .._support.notebook import frame_as_html
from .._support.optional import require
from ..data.preparation import Preparation
from .result.fields import FitFields, common_route
from .result.hazard import log_cumulative_hazard
from .result.prediction import checked_prediction, predicted
from .result.printing import describe

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitFields):
    """One fit, or a batch (...) of them. Index it as you would a tensor of shape (...).

    Attributes:
        coef: (..., p), b, with exact zeros. A fit of K classes, or of K outcomes by `MultiTask`, has (..., K,
            p), and that dimension in `intercept`, `covariate_coef` and `score` too.
        intercept: (...), zero without an intercept.
        covariate_coef: (..., q).
        scale: (...), (..., G) with scale groups, or (..., K) for `MultiTask`. It is 1 for a loss without a
            scale.
        outliers: (..., n), the samples in the linear part of the Huber loss.
        mean_shift: (..., n), the part o of the residual ``r = prediction - y`` that Huber sets aside.
        score: (..., n), the slope of each sample's loss in its prediction.
        objective: (...).
        lam: (...), the penalty level that was used.
        converged: (...), whether `residual` is within the solver's tolerance.
        residual: (...), the certificate: the scale-free violation of the KKT conditions.
        n_iter: (...), splitting iterations and finishing steps.
        kind: That of its `outcome`: "regression", "logistic", "hinge", "multinomial", "poisson", "cox" or
            "multitask".
        names: The parts' names, if X had any. Likewise `covariate_names`.
        preparation: The `Preparation` that made X, if one did. `predict_counts` applies it.
        levels: The names of the classes, the strata or the outcomes of `MultiTask`, if they had any.
        outcome_names: Where y was a frame of several outcomes, the name of each member's, as a flat list.
        route: The method that solved it: "kernels", "newton" (on the support), "douglas-rachford" (the
            general method), "algorithm1" or "unrolled". A batch whose members differ has "mixed". It is None
            for a fit that comes out of a graph, a transform of `torch.func`, or an earlier release.
    """

    def predict(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """``X_new b + intercept + Z a + offset``, differentiably.

        For two classes, positive means class 1. For Poisson it is the log of the expected count, and for Cox
        the risk score, a log hazard ratio.

        Shapes: X_new (..., m, p) and covariates (..., m, q) give (..., m), or (..., m, K) for K classes.
        That is also the shape of `offset`. The leading dimensions broadcast against the fit's.
        DataFrames and Series are matched by name. A fit that had an offset warns if it gets none; 0 says that
        this is meant.
        """
        is_plain = isinstance(X_new, Tensor) and (covariates is None or isinstance(covariates, Tensor))
        if is_plain and is_captured():
            # A graph of standard operators cannot hold checks of the values.
            return predicted(self, X_new, covariates, offset, may_hold_nan=True)
        return checked_prediction(self, X_new, covariates, offset)

    def predict_proba(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """The probability (..., m) of class 1 for the logistic loss, or (..., m, K) for the multinomial."""
        if not self.outcome.has_probabilities:
            raise ValueError(
                'Only a fit with loss="logistic" or "multinomial" has probabilities. Use predict.'
            )
        return self.outcome.mean(self.predict(X_new, covariates, offset=offset))

    def baseline_hazard(self, times: Any, stratum: Any = None) -> Tensor:
        """For Cox: the cumulative hazard (..., T) at `times` (T,), for a risk score of 0.

        It is Breslow's estimate, with Efron's correction for ties if the fit had it.
        """
        return (
            log_cumulative_hazard(self._baseline, self.levels, times, stratum, 1)[..., 0, :]
            .exp()
            .to(self.coef)
        )

    def predict_survival(
        self, X_new: Any, times: Any, covariates: Any = None, strata: Any = None, *, offset: Any = None
    ) -> Tensor:
        """For Cox: the probability (..., m, T) that each row of X_new outlasts each of `times` (T,)."""
        risk = self.predict(X_new, covariates, offset=offset)
        strata = align_rows("strata", strata, row_names(X_new) if is_frame(X_new) else None)
        hazard = log_cumulative_hazard(self._baseline, self.levels, times, strata, np.shape(X_new)[-2:][0])
        hazard = hazard.squeeze(-2) if np.ndim(X_new) == 1 else hazard
        return (-(hazard + risk.unsqueeze(-1)).exp()).exp().to(risk.dtype)

    def predict_counts(self, table: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """`predict` for a raw table, through the `Preparation` that made the training data."""
        if self.preparation is None:
            raise ValueError(
                "This fit has no preparation. Fit on the unchanged values of torchlc.prepare, or use predict."
            )
        return self.predict(self.preparation.transform(table), covariates, offset=offset)

    def _tensors(self) -> dict[str, Tensor]:
        names = TENSOR_FIELDS if self._baseline is None else (*TENSOR_FIELDS, "_baseline")
        return {name: getattr(self, name) for name in names}

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Fit":
        changed: dict[str, Any] = {name: function(tensor) for name, tensor in self._tensors().items()}
        return replace(self, **changed)

    @staticmethod
    def _concatenate(fits: list["Fit"]) -> "Fit":
        if len(fits) == 1:
            return fits[0]
        joined: dict[str, Any] = {
            name: torch.cat([getattr(fit, name) for fit in fits]) for name in fits[0]._tensors()
        }
        names = fits[0].outcome_names and [name for fit in fits for name in fit.outcome_names or ()]
        return replace(fits[0], route=common_route(fit.route for fit in fits), outcome_names=names, **joined)

    def __getitem__(self, index: Any) -> "Fit":
        if not self.batch_shape and index is not None and index is not Ellipsis:
            raise IndexError("This is a single fit, with no batch dimension to index.")
        count = self.batch_shape.numel()
        rank = len(self.batch_shape)
        members = torch.arange(count, device=self.coef.device).view(self.batch_shape)[index]
        flat = self if rank == 1 else self._map(lambda tensor: tensor.reshape(count, *tensor.shape[rank:]))
        picked = flat._map(lambda tensor: tensor[members])
        if (names := self.outcome_names) is None:
            return picked
        return replace(picked, outcome_names=[names[member] for member in members.flatten().tolist()])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is a single fit, with no batch dimension.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def detach(self) -> "Fit":
        return self._map(Tensor.detach)

    def to(self, *arguments: Any, **options: Any) -> "Fit":
        """As `Tensor.to`. A dtype applies to the floating-point fields only."""
        target = self.objective.detach().to(*arguments, **options)
        return self._cast(lambda t: t.to(target.device, target.dtype if t.is_floating_point() else t.dtype))

    def _cast(self, function: Callable[[Tensor], Tensor]) -> "Fit":
        """The times in a baseline keep float64, in which alone they may differ."""
        cast = self._map(function)
        return (
            cast if self._baseline is None else replace(cast, _baseline=self._baseline.to(cast.coef.device))
        )

    def state_dict(self) -> dict[str, Any]:
        """Detached tensors and plain values, with a format version."""
        return {
            "version": FORMAT_VERSION,
            **{name: tensor.detach().clone() for name, tensor in self._tensors().items()},
            "kind": self.kind,
            "names": self.names,
            "covariate_names": self.covariate_names,
            "levels": self.levels,
            "_scale_groups": self._scale_groups,
            "route": self.route,
            "outcome_names": self.outcome_names,
            "_has_offset": self._has_offset,
            "preparation": None if self.preparation is None else self.preparation.state_dict(),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Fit":
        if not isinstance(state, dict) or not {"version", "coef"} <= state.keys():
            raise ValueError("state is not a saved torchlc.Fit. Pass what Fit.state_dict or Fit.save wrote.")
        check_version("fit", state["version"], FORMAT_VERSION)
        # Earlier releases wrote fewer of the fields that have a default. Only Cox has a baseline.
        defaults = {field.name: field.default for field in fields(cls) if field.default is not MISSING}
        values = {field.name: (defaults | state)[field.name] for field in fields(cls)}
        if values["preparation"] is not None:
            values["preparation"] = Preparation.from_state_dict(values["preparation"])
        return cls(**values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `state_dict` to a file, for `load`."""
        torch.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], map_location: Any = None) -> "Fit":
        """Read what `save` wrote. No code in the file is run."""
        try:
            state = torch.load(path, map_location=map_location, weights_only=True)
            return state if isinstance(state, cls) else cls.from_state_dict(state)
        except (FileNotFoundError, PermissionError, IsADirectoryError):
            raise
        except Exception as error:
            if isinstance(error, ValueError) and "torchlc" in str(error):
                raise ValueError(f"{path}: {error}") from error
            cause = str(error).partition("\n")[0].partition(". ")[0][:120] or type(error).__name__
            raise ValueError(
                f"{path} is damaged, or is no saved fit ({cause}). Restore it, or fit again."
            ) from error

    # Pickles and copies hold the versioned state, and so work on a fit that is part of a graph.
    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(self.from_state_dict(state)))

    def to_frame(self) -> Any:
        """The coefficients as a DataFrame: a row for each part, and a column for each member or class."""
        values = self.coef.detach().cpu().double().reshape(-1, self.coef.shape[-1]).T.numpy()
        columns: list[Any] | None = self.class_names or ["coef"]
        if self.batch_shape:
            columns = None if self.class_names else self.outcome_names
        return require("pandas", "to_frame").DataFrame(values, index=self._labels(), columns=columns)

    def __repr__(self) -> str:
        shape = tuple(self.batch_shape)
        coef = self.coef
        return f"Fit(batch_shape={shape}, parts={coef.shape[-1]}, dtype={coef.dtype})"

    def __str__(self) -> str:
        if self.batch_shape:
            return f"{self!r}: {int(self.converged.sum())} of {self.converged.numel()} converged"
        return describe(self.detach())

    def _repr_html_(self) -> str:
        if self.batch_shape:
            return f"<pre>{escape(str(self))}</pre>"
        return frame_as_html(
            str(self).splitlines()[0], lambda: self.to_frame()[(self._sizes > 0).tolist()], str(self)
        )


TENSOR_FIELDS = tuple(field.name for field in fields(Fit) if field.type is Tensor)


_PLAIN_FIELDS = tuple(field.name for field in fields(Fit) if field.name not in (*TENSOR_FIELDS, "_baseline"))


def _flatten(fit: Fit) -> tuple[list[Tensor], Any]:
    # Two calls of one function must give the same structure. Routes can differ, and a transform may reshape
    # the batch.
    return list(fit._tensors().values()), tuple(
        None if name in ("route", "outcome_names") else getattr(fit, name) for name in _PLAIN_FIELDS
    )


def _unflatten(tensors: Any, rest: Any) -> Fit:
    given = dict(zip((*TENSOR_FIELDS, "_baseline"), tensors, strict=False))
    return Fit(**given, **dict(zip(_PLAIN_FIELDS, rest, strict=True)))


register_container(Fit, _flatten, _unflatten)
torch.serialization.add_safe_globals([Fit])
