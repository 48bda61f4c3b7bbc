"""Stability selection (Meinshausen and Bühlmann 2010)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_choice, check_count
from .._support.frames import listing
from ..exceptions import ConvergenceError, DataWarning, warn
from ..penalties.theory import has_theoretical_lambda, theoretical_lambda
from .critical import log_grid
from .refitting import Refit, refit_study, void_note, void_parts
from .report import Report
from .study import Study

_ENTRY_BLOCK = 8


@dataclass(frozen=True, repr=False, eq=False)
class StabilitySelection(Report):
    """How often each part was selected.

    Attributes:
        frequency: (p,), the share of subsamples that selected each part.
        standard_error: (p,), its Monte Carlo error ``sqrt(f (1 - f) / n_subsamples)``.
        selected: The positions of the parts at or above `threshold`, in ascending order.
        borderline: The positions of the parts within one standard error of the threshold.
        n_subsamples: The subsamples that count: those whose fits converged.
    """

    frequency: Tensor
    standard_error: Tensor
    selected: Tensor
    borderline: Tensor
    threshold: float
    n_subsamples: int
    rule: str
    _study: Study

    @property
    def names(self) -> list[str] | None:
        return self._study.names

    @property
    def selected_names(self) -> list[str]:
        return [self._study.labels[index] for index in self.selected.tolist()]

    @cached_property
    def _refit(self) -> Refit:
        return refit_study(self._study, self.selected)

    def refit(self, ridge: float = 0.0) -> Refit:
        """`torchlc.refit` of all samples on the selected parts."""
        return refit_study(self._study, self.selected, ridge) if ridge else self._refit

    def predict(self, X_new: Any, covariates: Any = None) -> Tensor:
        """The predictions of `refit`."""
        return self._refit.predict(X_new, covariates)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        parts = torch.arange(len(self.frequency), device=self.frequency.device)
        flags = {
            "selected": torch.isin(parts, self.selected),
            "borderline": torch.isin(parts, self.borderline),
        }
        return (
            "part",
            self._study.labels,
            {"frequency": self.frequency, "standard_error": self.standard_error, **flags},
        )

    def summary(self) -> str:
        count, labels = len(self.selected), self._study.labels
        found = f"{count} of {len(labels)} parts reach" if count else "No part reaches"
        lines = [f"{found} a frequency of {self.threshold:g} in {self.n_subsamples} subsamples."]
        order = self.frequency.argsort(descending=True, stable=True).tolist()
        lines += self._lines(order[: count + 3], "frequency", "standard_error", "selected")
        if len(self.borderline):
            names = listing(labels[index] for index in self.borderline.tolist())
            lines.append(
                f"Within one standard error of the threshold: {names}. More subsamples would settle it."
            )
        return "\n".join(lines + void_note(labels, void_parts(self._study, self.selected)))


def stability_selection(
    X: Any,
    y: Any,
    n_subsamples: int = 100,
    threshold: float = 0.7,
    seed: int = 0,
    *,
    lam: float | None = None,
    rule: str = "fixed",
    q: int | None = None,
    groups: Any = None,
    n_lams: int = 40,
    min_ratio: float = 0.01,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    **model: Any,
) -> StabilitySelection:
    """Select the parts of X (n, p) that keep being chosen in subsamples of ceil(n/2).

    Subsamples for a classifier keep the classes' shares.

    Args:
        lam: For ``rule="fixed"``; by default lambda_0 for the subsamples' size.
        rule: "fixed" counts the support at `lam`. "first" counts the first q parts to enter each
            subsample's path, and "largest" the q with the largest coefficient anywhere along it.
        q: By default ``sqrt(0.8 p)``, as Meinshausen and Bühlmann choose it, and at least 2.
        groups: (n,) labels, such as subjects. A subsample is then half of the groups, and lambda_0 is that
            for their count, since repeated samples are not independent.
        n_lams, min_ratio: The grid of those paths, as in `path`. Of parts that enter at the same grid
            point, the larger counts as earlier.
        process_group: Share the work among these processes, which must all make the same call.
        model: The keyword arguments of `solve`.
    """
    check_count("n_subsamples", n_subsamples)
    check_count("seed", seed, 0)
    check_choice("rule", rule, ("fixed", "first", "largest"))
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must be a frequency above 0 and at most 1, not {threshold!r}.")
    if lam is not None and (rule != "fixed" or np.ndim(lam)):
        raise ValueError('lam must be one number, and applies to rule="fixed" only. Leave it out.')
    study = Study(X, y, model, names)
    members, n_units = _subsamples(study, groups, n_subsamples, seed)
    n_counted = 0 if rule == "fixed" else _parts_to_count(q, study.p, threshold)
    if rule == "fixed" and lam is None:
        if not has_theoretical_lambda(study.loss, study.penalty):
            raise ValueError('lam has no theoretical value for this model. Pass lam, or rule="first".')
        lam = theoretical_lambda(n_units, study.p)

    def work(piece: slice) -> tuple[Tensor, ...]:
        weights = members[piece] * study.weight
        if rule == "fixed":
            fits = study.solve(lam, sample_weight=weights)
            found = (fits.coef != 0, fits.residual)
        else:
            found = _along_paths(
                study, weights, log_grid(study, weights, n_lams, min_ratio), n_counted, rule == "first"
            )
        return tuple(tensor.cpu() for tensor in found)

    fits_each = 1 if rule == "fixed" else _ENTRY_BLOCK
    results = study.sweep(
        n_subsamples, work, fits_each=fits_each, progress=progress, process_group=process_group
    )
    chosen, residual = (torch.cat(column).to(study.X.device) for column in zip(*results, strict=True))
    converged = residual <= (study.solver.tol or math.inf)
    study.report(converged, residual)
    if not converged.any():
        raise ConvergenceError(
            "No subsample converged, so there are no frequencies. Raise max_iter in solver."
        )
    count = int(converged.sum())
    frequency = chosen[converged].sum(0).double() / count
    error = (frequency * (1 - frequency) / count).sqrt()
    selected = (frequency >= threshold - 1e-12).nonzero()[:, 0]
    borderline = (((frequency - threshold).abs() <= error) & (error > 0)).nonzero()[:, 0]
    return StabilitySelection(
        frequency.to(study.dtype), error.to(study.dtype), selected, borderline, threshold, count, rule, study
    )


def _parts_to_count(q: int | None, p: int, threshold: float) -> int:
    q = max(2, int(math.sqrt(0.8 * p))) if q is None else q
    check_count("q", q)
    if q > threshold * p / 2:
        warn(
            f"Each subsample selects q={q} of {p} parts, so parts can pass the threshold by chance alone. "
            "Lower q, or choose the model with cross_validate.",
            DataWarning,
        )
    return q


def _subsamples(study: Study, groups: Any, count: int, seed: int) -> tuple[Tensor, int]:
    """(count, n) bool, and how many groups, or else samples, each subsample has."""
    n, counted = len(study.y), (study.weight > 0).cpu().numpy()
    unit = np.arange(n) if groups is None else study.codes("groups", groups)
    # A unit's stratum is the set of its classes, as bits; 0 if it has no weight.
    kind, bits = np.zeros(unit.max() + 1, dtype=int), counted * 1
    np.bitwise_or.at(kind, unit, bits << study.y.long().cpu().numpy() if study.is_classification else bits)
    if groups is not None and np.count_nonzero(kind) < 2:
        raise ValueError("groups has one label only, which cannot be halved. Leave it out.")
    strata = [kind == value for value in np.unique(kind[kind > 0])]
    # Strata round up and down in turn, but none goes without a unit.
    sizes = np.diff((np.cumsum([0, *map(np.sum, strata)]) + 1) // 2).clip(1)
    rng, members = np.random.default_rng(seed), np.zeros((count, len(kind)), dtype=bool)
    for stratum, size in zip(strata, sizes, strict=True):
        members[:, stratum] = rng.permuted(np.tile(np.arange(stratum.sum()) < size, (count, 1)), axis=1)
    return torch.as_tensor(members[:, unit] & counted, device=study.X.device), int(sizes.sum())


def _along_paths(
    study: Study, weights: Tensor, grids: Tensor, q: int, by_entry: bool
) -> tuple[Tensor, Tensor]:
    """Each subsample's q parts (B, p), and the worst residual on the stretch of path that was needed."""
    merit, residual = weights.new_zeros(len(weights), study.p), weights.new_zeros(len(weights))
    going = torch.arange(len(weights), device=weights.device)
    for start in range(0, grids.shape[1], _ENTRY_BLOCK):
        fits = study.solve(grids[going, start : start + _ENTRY_BLOCK], sample_weight=weights[going, None])
        sizes = fits.coef.abs()
        if by_entry:
            steps_left = grids.shape[1] - start - torch.arange(sizes.shape[1], device=sizes.device)
            sizes = (sizes > 0) * (
                steps_left[:, None] + torch.nn.functional.normalize(sizes, 1, -1, 1e-300) / 2
            )
        merit[going] = merit[going].maximum(sizes.amax(1))
        residual[going] = residual[going].maximum(fits.residual.amax(1))
        if by_entry and not len(going := going[merit[going].count_nonzero(-1) < q]):
            break
    best = merit.argsort(dim=-1, descending=True, stable=True)[:, :q]
    return torch.zeros_like(merit, dtype=torch.bool).scatter_(-1, best, True) & (merit > 0), residual
