"""The held-out errors and predictions of every outcome, fold and lambda."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from ..resampling.folds import Folds
from ..resampling.many import Studies
from ..resampling.spectral import Spectrum, has_closed_form

# An outcome, and one of its folds.
Task = tuple[int, int]


@dataclass
class Scored:
    """Of one outcome. `shares` (L, folds) sum to the error, and are NaN where a fit did not converge.
    `out_of_fold` (L, n) are the predictions by the fits that held each sample out."""

    shares: Tensor
    out_of_fold: Tensor


def score_folds(
    studies: Studies,
    splits: list[Folds],
    grids: Tensor,
    outcomes: Sequence[int],
    progress: bool | None,
    process_group: Any,
) -> list[Scored]:
    """For these outcomes. `grids` (K, L) has those of all."""
    study = studies.first
    is_spectral = studies.is_many and has_closed_form(study) and bool(grids.all())
    predict = partial(_by_closed_form, {}) if is_spectral else _by_fits
    tasks = [(outcome, fold) for outcome in outcomes for fold in range(len(splits[outcome].test))]

    def work(piece: slice) -> list[tuple[int, Scored]]:
        prediction, converged = predict(studies, splits, grids, tasks[piece])
        found = []
        start = 0
        for outcome, own in groupby(tasks[piece], lambda task: task[0]):
            folds = [fold for _, fold in own]
            columns = slice(start, start + len(folds))
            start = start + len(folds)
            split = splits[outcome]
            held = slice(folds[0], folds[-1] + 1)
            shares = split.errors(prediction[:, columns], studies.each[outcome].y, held)
            shares = shares.masked_fill(~converged[:, columns], torch.nan)
            is_own = _predicted(split)[held]
            if split.class_dims:
                is_own = is_own.unsqueeze(-1)
            out_of_fold = (prediction[:, columns] * is_own).sum(1)
            found.append((outcome, Scored(shares.cpu(), out_of_fold.cpu())))
        return found

    pieces = study.sweep(
        len(tasks), work, fits_each=grids.shape[1], progress=progress, process_group=process_group
    )
    by_outcome = groupby((entry for piece in pieces for entry in piece), lambda entry: entry[0])
    return [_joined([scored for _, scored in entries], grids.device) for _, entries in by_outcome]


def _joined(parts: list[Scored], device: torch.device) -> Scored:
    out_of_fold = sum((part.out_of_fold for part in parts[1:]), parts[0].out_of_fold)
    return Scored(torch.cat([part.shares for part in parts], 1).to(device), out_of_fold.to(device))


def _predicted(split: Folds) -> Tensor:
    """(folds, n). A sample of weight 0 is held out of every fit, and gets the first one's prediction."""
    is_own = split.test > 0
    is_own[0] |= ~is_own.any(0)
    return is_own


def _by_fits(
    studies: Studies, splits: list[Folds], grids: Tensor, tasks: list[Task]
) -> tuple[Tensor, Tensor]:
    """The predictions (L, tasks, n), and which fits (L, tasks) converged."""
    study = studies.first
    outcomes = [outcome for outcome, _ in tasks]
    weights = torch.stack([splits[outcome].train[fold] for outcome, fold in tasks])
    fits = study.solve(grids[outcomes].T, **studies.of(outcomes) | {"sample_weight": weights})
    return study.predict(fits), fits.residual <= (study.solver.tol or torch.inf)


def _by_closed_form(
    spectra: dict[bytes, Spectrum], studies: Studies, splits: list[Folds], grids: Tensor, tasks: list[Task]
) -> tuple[Tensor, Tensor]:
    """The same, with predictions for the held-out samples alone. `spectra` keeps those of the last call."""
    alike: dict[bytes, list[int]] = {}
    for place, (outcome, fold) in enumerate(tasks):
        alike.setdefault(splits[outcome].train[fold].cpu().numpy().tobytes(), []).append(place)
    prediction = grids.new_zeros(grids.shape[1], len(tasks), len(studies.first.y))
    for unused in spectra.keys() - alike.keys():
        del spectra[unused]
    for key, places in alike.items():
        outcomes = [tasks[place][0] for place in places]
        spectrum = spectra.get(key) or Spectrum(studies.first, splits[outcomes[0]].train[tasks[places[0]][1]])
        if len(places) > 1:
            spectra[key] = spectrum
        columns = torch.tensor(places, device=grids.device)[:, None]
        prediction[:, columns, spectrum.rows] = spectrum.predictions(
            studies.of(outcomes)["y"], grids[outcomes]
        )
    return prediction, prediction.new_ones(prediction.shape[:2], dtype=torch.bool)
