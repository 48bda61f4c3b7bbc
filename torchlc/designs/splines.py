"""Compositions measured over time, expanded in a B-spline basis (Sun et al. 2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, as_tensor, check_count, check_finite, check_shape, reject
from .._support.optional import require
from ..penalties import GroupL2


@dataclass(frozen=True)
class SplineBasis:
    """The model ``y = sum_j ∫ X_j(t) beta_j(t) dt``, with ``beta_j(t) = sum_k b[j, k] B_k(t)``.

    Attributes:
        start, end: The interval of time.
        n_basis: K, the number of B-splines, on evenly spaced knots.
        degree: 3 for cubic splines.
    """

    start: float
    end: float
    n_basis: int = 5
    degree: int = 3

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0)
        check_count("n_basis", self.n_basis, self.degree + 1)
        if not -np.inf < self.start < self.end < np.inf:
            raise ValueError(f"start must be before end, but they are {self.start} and {self.end}.")

    def evaluate(self, times: Any) -> Tensor:
        """``B_k(t)``: times (...) to (..., K)."""
        at = as_float("times", times).detach()
        check_finite("times", at)
        slack = 4 * torch.finfo(at.dtype).eps * max(abs(self.start), abs(self.end))
        outside = (at < self.start - slack) | (at > self.end + slack)
        reject("times", at, outside, f"is outside [{self.start}, {self.end}]", "Widen the basis's interval.")
        knots = np.pad(np.linspace(self.start, self.end, self.n_basis - self.degree + 1), self.degree, "edge")
        spline = require("scipy.interpolate", "SplineBasis").BSpline(knots, np.eye(self.n_basis), self.degree)
        return torch.as_tensor(spline(at.double().cpu().numpy()), device=at.device)

    def expand(self, X: Any, times: Any, observed: Any = None) -> Tensor:
        """The design (..., n, p K), with the integrals by the trapezoid rule over each subject's visits.

        Args:
            X: (..., n, T, p), the log-ratios at each visit.
            times: (T,) or (..., n, T), increasing.
            observed: (..., n, T) bool, False at missed visits, whose values and times are ignored. The
                first and last visits stand for the time before and after them.
        """
        values = as_float("X", X)
        at = as_float("times", times)
        check_shape("X", values, n=None, T=None, p=None)
        check_shape("times", at, T=values.shape[-2])
        at = at.to(values.device)
        seen = (
            torch.ones_like(at, dtype=torch.bool)
            if observed is None
            else as_tensor("observed", observed).bool()
        )
        check_shape("observed", seen, T=values.shape[-2])
        at, seen = torch.broadcast_tensors(at, seen.to(values.device))
        reject(
            "observed", seen.sum(-1), ~seen.any(-1), "has a subject without visits", "Remove that subject."
        )
        values = torch.where(seen[..., None], values, 0.0)
        check_finite("X", values, "Mark missed visits with observed=False.")
        basis = self.evaluate(torch.where(seen, at, self.start))
        kernel = basis * self._durations(at.double(), seen)[..., None]
        return (values.mT @ kernel.to(values.dtype)).flatten(-2)

    def _durations(self, at: Tensor, seen: Tensor) -> Tensor:
        """The stretch of the interval that is nearer to each visit than to any other."""
        earlier = torch.where(seen, at, -torch.inf).cummax(-1).values
        later = torch.where(seen, at, torch.inf).flip(-1).cummin(-1).values.flip(-1)
        before = torch.constant_pad_nd(earlier[..., :-1], (1, 0), -torch.inf)
        after = torch.constant_pad_nd(later[..., 1:], (0, 1), torch.inf)
        reject("times", at, seen & (at <= before), "does not increase", "Sort each subject's visits by time.")
        stretch = ((at + after) / 2).clamp_max(self.end) - ((at + before) / 2).clamp_min(self.start)
        return torch.where(seen, stretch, 0.0)

    def penalty(self, p: int, weights: Any = None) -> GroupL2:
        """One group for each of the p parts, so that a whole curve is selected or dropped."""
        return GroupL2(np.repeat(np.arange(p), self.n_basis), weights)

    def constraints(self, p: int, device: torch.device | str | None = None) -> Tensor:
        """(p K, K): a zero sum for each basis function, so that the curves sum to 0 at every time."""
        return torch.eye(self.n_basis, dtype=torch.float64, device=device or "cpu").repeat(p, 1)

    def curves(self, coef: Tensor, times: Any) -> Tensor:
        """``beta_j(t)``: coef (..., p K) and times (T,) give (..., p, T)."""
        if coef.shape[-1] % self.n_basis:
            raise ValueError(
                f"coef must have a multiple of n_basis={self.n_basis} entries, not {coef.shape[-1]}."
            )
        return coef.unflatten(-1, (-1, self.n_basis)) @ self.evaluate(times).to(coef).T
