"""Responses with no link to the parts."""

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from ..data.compositions import column_deviations
from ..losses import Logistic, Multinomial
from .study import Study

# Units are exchanged with about this many that are like them, where not all are alike.
_STRATUM_SIZE = 8
# A quantile of a few hundred draws has an error far above this.
_PRECISION = 1e-3
# From this size on, one product for all responses is several times as fast as a pass over X for each.
_LARGE = 50_000
_RIDGE = 1e-5


class Permutations:
    """Draws of y under the hypothesis that the penalised parts add nothing to the rest of the model.

    Each sample gets the response and the weight of a donor. In regression the empty model's prediction
    stays and only its residual moves (Freedman and Lane 1983). Other outcomes move between units with a
    like prediction. A unit is a sample or a whole group, and stays within its scale group, stratum and
    cohort.
    """

    def __init__(self, study: Study, units: np.ndarray, seed: int, cohorts: np.ndarray | None = None) -> None:
        check_count("seed", seed, 0)
        # The subsamples and the folds use the bare seed.
        self.study, self.rng = study, np.random.default_rng((seed, 1))
        prediction = _empty_prediction(study)
        moves_residuals = study.outcome.has_residuals
        self.base = prediction if moves_residuals else torch.zeros_like(study.y)
        self.rows = (study.weight > 0).cpu().numpy().nonzero()[0]
        _, first, self.unit, self.sizes = np.unique(
            units[self.rows], return_index=True, return_inverse=True, return_counts=True
        )
        if len(self.sizes) < 2:
            raise ValueError("groups has one label only, so there is nothing to permute. Leave it out.")
        residual, weight, expected = (
            tensor.cpu().numpy()[self.rows] for tensor in (study.y - self.base, study.weight, prediction)
        )
        strata = np.zeros(len(self.sizes), dtype=np.int64)
        if study.model["scale_groups"] is not None:
            strata = study.model["scale_groups"].cpu().numpy()[self.rows][first]
        if (blocks := study.outcome.blocks(study.y)) is not None:
            strata = blocks.cpu().numpy()[self.rows][first]
        if cohorts is not None:
            strata = strata * (cohorts.max() + 1) + cohorts[self.rows][first]
        if not moves_residuals:
            strata = _subdivide(strata, np.bincount(self.unit, expected) / self.sizes)
        if (residual != residual[first][self.unit]).any() or np.ptp(weight) > 0:
            # A donor of another size would have its samples repeated or left out.
            strata = _subdivide(strata, self.sizes)
        self.strata = strata

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """The responses and the sample weights, each (count, n)."""
        study = self.study
        donors = np.tile(np.arange(len(study.y)), (count, 1))
        donors[:, self.rows] = self.rows[self._donors(count)]
        index = torch.as_tensor(donors, device=study.y.device)
        y, weight = self.base + (study.y - self.base)[index], study.weight[index]
        if (classes := study.classes) is not None:
            # Donors of other sizes can lose a rare class. The observed labels are one of the permutations.
            codes = torch.arange(int(classes.max()) + 1, device=classes.device)[:, None, None]
            is_there = ((classes == codes) & (study.weight > 0)).any(-1)
            is_lost = (is_there & ~((classes[index] == codes) & (weight > 0)).any(-1)).any(0)
            y[is_lost], weight[is_lost] = study.y, study.weight
        return y, weight

    def _donors(self, count: int) -> np.ndarray:
        donor_unit = np.empty((count, len(self.sizes)), dtype=np.int64)
        donor_unit[:, self.strata.argsort(kind="stable")] = self._shuffled_within(self.strata, count)
        if self.sizes.max() == 1:
            return self.unit.argsort()[donor_unit[:, self.unit]]
        starts, place = self.sizes.cumsum() - self.sizes, np.empty_like(self.unit)
        place[self.unit.argsort(kind="stable")] = np.arange(len(self.unit))
        place -= starts[self.unit]
        donor = donor_unit[:, self.unit]
        slots = starts[donor] + place % self.sizes[donor]
        return np.take_along_axis(self._shuffled_within(self.unit, count), slots, 1)

    def _shuffled_within(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Positions sorted by label, in random order within each."""
        return (labels + self.rng.random((count, len(labels)))).argsort(1)


def _subdivide(strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cut each stratum into runs of like values. Equal values stay together."""
    values, runs = np.round(values / (np.abs(values).max() or 1), 9), np.zeros_like(strata)
    for stratum in np.unique(strata):
        members = (strata == stratum).nonzero()[0]
        _, level, counts = np.unique(values[members], return_inverse=True, return_counts=True)
        run_of, run, filled, left = np.zeros_like(counts), 0, 0, len(members)
        for index, count in enumerate(counts):
            if filled >= _STRATUM_SIZE / 2 <= left and filled + count > _STRATUM_SIZE:
                run, filled = run + 1, 0
            run_of[index], filled, left = run, filled + count, left - count
        runs[members] = run_of[level]
    return np.unique(strata * (runs.max() + 1) + runs, return_inverse=True)[1]


def _empty_prediction(study: Study) -> Tensor:
    """That of the covariates and the unpenalised parts, or 0 where it is the same for all samples."""
    top = study.critical_lambdas(_PRECISION)[0]
    if top.isinf():
        # A ridge empties the model only in the limit.
        fit = study.solve(2 * study.critical_lambdas(_PRECISION, penalty="l1")[0] + 1e-300, penalty="l1")
    else:
        fit = study.solve(2 * top if top > 0 else 1.0)
    prediction = study.predict(fit).detach()
    if prediction.ndim > 1:
        prediction = prediction[:, prediction.std(0).argmax()]
    return prediction * (prediction != prediction[0]).any()


def null_tops(
    study: Study, y: Tensor, weight: Tensor, precision: float = _PRECISION, progress: bool | None = False
) -> Tensor:
    """`lambda_max` (B,) for responses and weights (B, n)."""
    if (weight == weight[:1]).all():
        weight = weight[:1]
    by_product = study.X.numel() > _LARGE and _has_pairs(study)

    def work(piece: slice) -> Tensor:
        own = weight[piece] if len(weight) > 1 else weight
        if by_product:
            return _tops_by_product(study, y[piece], own)
        return study.critical_lambdas(precision, y=y[piece], sample_weight=own)

    return torch.cat(study.sweep(len(y), work, n_vectors=6 if by_product else 32, progress=progress))


def _has_pairs(study: Study) -> bool:
    """Whether the first step out of the empty model is a ratio of two parts, whichever they are."""
    model = study.model
    has_zero_sum = isinstance(model["constraints"], str)
    return (
        study.has_plain_l1
        and has_zero_sum
        and model["scale_groups"] is None
        and model["class_weight"] is None
    )


def _tops_by_product(study: Study, y: Tensor, weight: Tensor) -> Tensor:
    """The largest ``(g_i - g_j) / (sd_i + sd_j)`` for the empty model's gradient g, by Dinkelbach's
    method."""
    weight = weight / weight.sum(-1, keepdim=True)
    is_alone = study.covariates is None and study.offset is None
    if is_alone and study.model["intercept"] and type(study.loss) in (Logistic, Multinomial):
        # The empty model predicts the classes' shares.
        residuals = y.reshape(*y.shape[:2], -1) - weight[:, None] @ y.reshape(*y.shape[:2], -1)
    elif study.covariates is None or study.outcome.has_residuals:
        residuals = study.null_residuals(y=y, sample_weight=weight)
    else:
        # In a half-sample some category is likely to separate the classes, and a ridge keeps that fit quick.
        alone = {"X": study.covariates, "covariates": None, "constraints": None, "standardize": True}
        residuals = -study.solve(_RIDGE, penalty="ridge", y=y, sample_weight=weight, **alone).score
    residuals = residuals.reshape(*y.shape[:2], -1)
    # As one matrix, since torch would take a pass over X for each response.
    scores = (residuals * weight[..., None]).mT.flatten(0, 1)
    gradient = (scores @ study.X).unflatten(0, (len(y), -1))
    sizes = torch.ones_like(gradient[:1, :1])
    if study.model["standardize"]:
        sizes = column_deviations(study.X[None], weight)[:, None]
    sizes = sizes.expand_as(gradient)

    def ratio(up: Tensor, down: Tensor) -> Tensor:
        rise = gradient.gather(-1, up) - gradient.gather(-1, down)
        return rise / (sizes.gather(-1, up) + sizes.gather(-1, down))

    # The two parts that stand out most on their own are nearly always the pair.
    scaled = gradient / sizes
    top = ratio(scaled.argmax(-1, True), scaled.argmin(-1, True)).amax(1, True)
    while True:
        up = gradient.addcmul(top, sizes, value=-1).argmax(-1, True)
        down = gradient.addcmul(top, sizes).argmin(-1, True)
        better = ratio(up, down).amax(1, True)
        if not (better > top).any():
            return top.flatten()
        top = top.maximum(better)
