"""The half-samples of stability selection, their lambda, and what each of them selects."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..exceptions import ConvergenceError
from ..fitting.failures import reports_failures_once
from ..resampling.permutation import Permutations, null_tops
from ..resampling.response import Response
from ..resampling.study import Study
from ..tuning.critical import log_grid

_ENTRY_BLOCK = 8
# The calibrated lambda is this share of the median `lambda_max` of so many half-samples of noise.
_NULL_SHARE = 0.72
_NULL_DRAWS = 200
# From so many cells on, the draws take longer than the selection. Fewer still give the median to about 2%.
_VERY_LARGE = 4_000_000
_FEWER_NULL_DRAWS = 40
# `expected_false` repeats the selection on so many permutations, with at most so many subsamples each.
_REPEATS = 20
_SUBSAMPLES_PER_REPEAT = 50


def half_samples(study: Study, units: np.ndarray, count: int, rng: np.random.Generator) -> tuple[Tensor, int]:
    """(count, n) bool, and how many units each half-sample has."""
    classes = 0 if study.classes is None else study.classes.cpu().numpy()
    members, size = _halves((study.weight > 0).cpu().numpy(), classes, units, count, rng)
    return torch.as_tensor(members, device=study.X.device), size


def _halves(
    counted: np.ndarray, classes: Any, units: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    # A unit's stratum is the set of its classes, as bits; 0 if it has no weight.
    kind = np.zeros(units.max() + 1, dtype=int)
    np.bitwise_or.at(kind, units, counted * 1 << classes)
    if np.count_nonzero(kind) < 2 and len(kind) < len(units):
        raise ValueError("groups has one label only, which cannot be halved. Leave it out.")
    strata = [kind == value for value in np.unique(kind[kind > 0])]
    # Strata round up and down in turn, but none goes without a unit.
    sizes = np.diff((np.cumsum([0, *map(np.sum, strata)]) + 1) // 2).clip(1)
    members = np.zeros((count, len(kind)), dtype=bool)
    for stratum, size in zip(strata, sizes, strict=True):
        members[:, stratum] = rng.permuted(np.tile(np.arange(stratum.sum()) < size, (count, 1)), axis=1)
    return members[:, units] & counted, int(sizes.sum())


def _null_half_samples(study: Study, units: np.ndarray, seed: int, count: int, each: int) -> Response:
    """A batch with `each` half-samples of `count` permutations."""
    permutations = Permutations(study, units, seed)
    counted = (study.weight > 0).cpu().numpy()
    drawn = permutations.draw(count)
    if (classes := study.outcome.strata(drawn.y)) is not None:
        halves = [_halves(counted, row, units, each, permutations.rng)[0] for row in classes.cpu().numpy()]
    else:
        halves = [_halves(counted, 0, units, count * each, permutations.rng)[0]]
    members = torch.as_tensor(np.concatenate(halves), device=study.X.device)
    repeated = drawn.map(lambda tensor: tensor.repeat_interleave(each, 0))
    return repeated._replace(weight=repeated.weight * members)


@torch.no_grad()
def calibrated_lambda(study: Study, units: np.ndarray, seed: int) -> float:
    n_draws = _FEWER_NULL_DRAWS if study.X.numel() > _VERY_LARGE else _NULL_DRAWS
    tops = null_tops(study, _null_half_samples(study, units, seed, n_draws, 1))
    if tops.isinf().any():
        raise ValueError("penalty is a ridge alone, which selects every part. Add an L1 or a group penalty.")
    # Where y is constant in most half-samples, the median is 0, and lam = 0 would select everything.
    return _NULL_SHARE * float(tops[tops > 0].median()) if tops.any() else 1.0


@dataclass(frozen=True, eq=False)
class Plan:
    """How a half-sample selects: its support at `lam`, or else q parts from its path."""

    lam: float | None
    by_entry: bool
    q: int
    n_lams: int
    min_ratio: float
    units: np.ndarray
    n_subsamples: int
    seed: int

    def select(
        self, study: Study, batch: Response, progress: bool | None, process_group: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The parts (B, p) for a batch of responses, and whose fits converged (B,)."""

        def work(piece: slice) -> tuple[Tensor, ...]:
            own = batch.of_members(piece)
            if self.lam is None:
                return tuple(tensor.cpu() for tensor in self._along_paths(study, own))
            fits = study.solve(self.lam, **own.arguments())
            return (fits._sizes != 0).cpu(), fits.residual.cpu()

        fits_each = _ENTRY_BLOCK if self.lam is None else 1
        results = study.sweep(
            len(batch.weight), work, fits_each=fits_each, progress=progress, process_group=process_group
        )
        chosen, residual = (torch.cat(column).to(study.X.device) for column in zip(*results, strict=True))
        converged = residual <= (study.solver.tol or math.inf)
        if not converged.any():
            raise ConvergenceError(
                "No subsample converged, so there are no frequencies. Raise max_iter in solver."
            )
        return chosen, converged

    @torch.no_grad()
    @reports_failures_once
    def selected_from_noise(self, study: Study, threshold: float) -> float:
        each = min(self.n_subsamples, _SUBSAMPLES_PER_REPEAT)
        batch = _null_half_samples(study, self.units, self.seed + 1, _REPEATS, each)
        chosen, converged = self.select(study, batch, None)
        counts = (chosen & converged[:, None]).view(_REPEATS, each, -1).sum(1).double()
        frequency = counts / converged.view(_REPEATS, each, 1).sum(1)
        return int((frequency >= threshold - 1e-12).sum()) / _REPEATS

    def _along_paths(self, study: Study, batch: Response) -> tuple[Tensor, Tensor]:
        """Each subsample's q parts (B, p), and the worst residual on the stretch of path that was needed."""
        others = batch.arguments()
        weights = others.pop("sample_weight")
        grids = log_grid(study, weights, self.n_lams, self.min_ratio, **others)
        merit = weights.new_zeros(len(weights), study.p)
        residual = weights.new_zeros(len(weights))
        going = torch.arange(len(weights), device=weights.device)
        block = _ENTRY_BLOCK if self.by_entry else self.n_lams
        for start in range(0, self.n_lams, block):
            own = batch.of_members(going).map(lambda tensor: tensor.unsqueeze(1))
            fits = study.solve(grids[going, start : start + block], **own.arguments())
            sizes = fits._sizes
            if self.by_entry:
                steps_left = self.n_lams - start - torch.arange(sizes.shape[1], device=sizes.device)
                sizes = (sizes > 0) * (
                    steps_left[:, None] + torch.nn.functional.normalize(sizes, 1, -1, 1e-300) / 2
                )
            merit[going] = merit[going].maximum(sizes.amax(1))
            residual[going] = residual[going].maximum(fits.residual.amax(1))
            if not len(going := going[merit[going].count_nonzero(-1) < self.q]):
                break
        best = merit.argsort(dim=-1, descending=True, stable=True)[:, : self.q]
        return torch.zeros_like(merit, dtype=torch.bool).scatter_(-1, best, True) & (merit > 0), residual
