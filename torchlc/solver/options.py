"""The solver's public settings."""

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .._support.checks import as_float, check_choice, check_count, check_finite, check_positive, plain, reject

_ENGINES = ("auto", "compiled", "torch")


class DouglasRachford(nn.Module):
    """Settings of the solver. It holds no state, so one object can serve any number of fits.

    For ``minimise sum_k f_k(A_k x - o_k)``, with a state v_k for each term, an iteration is::

        z_k = prox_{gamma f_k}(v_k)
        x   = argmin sum_k ‖A_k x - o_k - (2 z_k - v_k)‖²        (one shared factorisation)
        v_k = v_k + mu (A_k x - o_k - z_k)

    Args:
        tol: A member has converged when its scale-free KKT residual is at most this. With 0, exactly
            `max_iter` plain iterations run, and stopping there is no failure.
        max_iter: The cap on iterations; each step of the finish counts as one.
        gamma: The step, in the solver's dimensionless units. A tensor can be learned under
            ``backward="unroll"``.
        mu: The relaxation, between 0 and 2. It can be learned likewise.
        finish: Whether to solve exactly, by Newton steps on the pattern of zeros and outliers. With False,
            only the iterations above run.
        scaled: With False, iterate as the paper's Algorithm 1 does, in the data's units.
        memory: The bytes of workspace above which a batch is solved in chunks; by default a share of what
            is free on the device.
        engine: "compiled" for the kernels, which raises where they cannot serve; "torch" for torch
            operations; or "auto", the kernels for CPU tensors where numba is installed and they cover the
            model. The default is the variable TORCHLC_ENGINE, and else "auto".
    """

    tol: float
    max_iter: int
    gamma: float | Tensor
    mu: float | Tensor
    finish: bool
    scaled: bool
    memory: int | None
    # Pickles of earlier releases have none.
    _engine: str | None = None

    def __init__(
        self,
        tol: float = 1e-10,
        max_iter: int = 10_000,
        gamma: float | Tensor = 1.0,
        mu: float | Tensor = 1.7,
        *,
        finish: bool = True,
        scaled: bool = True,
        memory: int | None = None,
        engine: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(tol, numbers.Real) or not 0 <= tol < math.inf:
            raise ValueError(f"tol must be a finite number of 0 or more, not {tol!r}.")
        check_count("max_iter", max_iter)
        if memory is not None:
            check_count("memory", memory)
        self.tol = float(tol)
        self.max_iter = int(max_iter)
        self.memory = memory and int(memory)
        self.gamma = gamma
        self.mu = mu
        self.finish = finish
        self.scaled = scaled
        self.check()
        if engine is not None:
            self.engine = engine

    @property
    def engine(self) -> str:
        """The engine that was asked for."""
        if self._engine is not None:
            return self._engine
        engine = os.environ.get("TORCHLC_ENGINE") or "auto"
        check_choice("TORCHLC_ENGINE", engine, _ENGINES)
        return engine

    @engine.setter
    def engine(self, engine: str) -> None:
        check_choice("engine", engine, _ENGINES)
        self._engine = engine

    @classmethod
    def algorithm1(cls, tol: float = 1e-8, max_iter: int = 200_000) -> "DouglasRachford":
        """Algorithm 1 of Combettes and Müller as printed: gamma 1, mu 1.9, no scaling and no finish."""
        return cls(tol, max_iter, gamma=1.0, mu=1.9, finish=False, scaled=False)

    def check(self) -> None:
        """Check gamma and mu, which training may have moved."""
        for name, limit in (("gamma", math.inf), ("mu", 2)):
            value = getattr(self, name)
            if isinstance(value, float) and 0 < value < limit:
                continue
            tensor = as_float(name, value)
            if tensor.numel() != 1:
                raise ValueError(f"{name} must be a single number, but has shape {tuple(tensor.shape)}.")
            check_finite(name, tensor)
            check_positive(name, tensor)
            reject(name, plain(tensor), plain(tensor) >= limit, "is too large", f"Keep it below {limit}.")

    def settings(self, keep_graph: bool) -> "Settings":
        self.check()

        def number(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.double().reshape(()) if keep_graph else float(plain(value))
            return float(value)

        finish = self.finish and self.tol > 0 and not keep_graph
        return Settings(self.tol, self.max_iter, number(self.gamma), number(self.mu), finish, self.memory)

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}, finish={self.finish}, scaled={self.scaled}"


@dataclass(frozen=True)
class Settings:
    """The settings of one call."""

    tol: float
    max_iter: int
    gamma: Any
    mu: Any
    finish: bool
    memory: int | None
