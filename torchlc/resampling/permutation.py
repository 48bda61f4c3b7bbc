"""Responses with no link to the parts."""

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from ..data.compositions import column_deviations
from ..exceptions import quiet
from ..losses import Logistic, Multinomial
from ..prox.dual_norms import zero_sum_dual_norm
from .response import Response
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
        self.study = study
        self.rng = np.random.default_rng((seed, 1))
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
        if study.scale_groups is not None:
            strata = study.scale_groups.cpu().numpy()[self.rows][first]
        if (blocks := study.outcome.blocks(study.y)) is not None:
            strata = blocks.cpu().numpy()[self.rows][first]
        if cohorts is not None:
            strata = strata * (cohorts.max() + 1) + cohorts[self.rows][first]
        if not moves_residuals:
            strata = _subdivide(strata, np.bincount(self.unit, expected) / self.sizes)
        exposure = study.response.exposure
        if exposure is not None:
            residual = np.c_[residual, exposure.cpu().numpy()[self.rows]]
        if (residual != residual[first][self.unit]).any() or np.ptp(weight) > 0:
            # A donor of another size would have its samples repeated or left out.
            strata = _subdivide(strata, self.sizes)
        self.strata = strata

    def draw(self, count: int) -> Response:
        """A batch of `count`."""
        study = self.study
        donors = np.tile(np.arange(len(study.y)), (count, 1))
        donors[:, self.rows] = self.rows[self._donors(count)]
        index = torch.as_tensor(donors, device=study.y.device)
        drawn = self._from_donors(index)
        if (classes := study.classes) is not None:
            # Donors of other sizes can lose a rare class. The observed labels are one of the permutations.
            codes = torch.arange(int(classes.max()) + 1, device=classes.device)[:, None, None]
            is_there = ((classes == codes) & (study.weight > 0)).any(-1)
            is_lost = (is_there & ~((classes[index] == codes) & (drawn.weight > 0)).any(-1)).any(0)
            index[is_lost] = torch.arange(len(study.y), device=index.device)
            drawn = self._from_donors(index)
        return drawn

    def _from_donors(self, index: Tensor) -> Response:
        return self.study.response.at(index)._replace(y=self.base + (self.study.y - self.base)[index])

    def _donors(self, count: int) -> np.ndarray:
        donor_unit = np.empty((count, len(self.sizes)), dtype=np.int64)
        donor_unit[:, self.strata.argsort(kind="stable")] = self._shuffled_within(self.strata, count)
        if self.sizes.max() == 1:
            return self.unit.argsort()[donor_unit[:, self.unit]]
        starts = self.sizes.cumsum() - self.sizes
        place = np.empty_like(self.unit)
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
    values = np.round(values / (np.abs(values).max() or 1), 9)
    runs = np.zeros_like(strata)
    for stratum in np.unique(strata):
        members = (strata == stratum).nonzero()[0]
        _, level, counts = np.unique(values[members], return_inverse=True, return_counts=True)
        run_of = np.zeros_like(counts)
        run = 0
        filled = 0
        left = len(members)
        for index, count in enumerate(counts):
            if filled >= _STRATUM_SIZE / 2 <= left and filled + count > _STRATUM_SIZE:
                run = run + 1
                filled = 0
            run_of[index] = run
            filled = filled + count
            left = left - count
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
    # An exposure moves with its count, so it does not make samples unlike.
    offset = None if study.outcome.has_offset else study.offset
    with quiet():
        prediction = fit.predict(study.X, study.covariates, offset=offset).detach()
    if prediction.ndim > 1:
        prediction = prediction[:, prediction.std(0).argmax()]
    return prediction * (prediction != prediction[0]).any()


def null_tops(
    study: Study, batch: Response, precision: float = _PRECISION, progress: bool | None = False
) -> Tensor:
    """`lambda_max` (B,) for a batch of responses."""
    if (batch.weight == batch.weight[:1]).all():
        batch = batch._replace(weight=batch.weight[:1])
    by_product = study.X.numel() > _LARGE and _has_pairs(study)

    def work(piece: slice) -> Tensor:
        if by_product:
            return _tops_by_product(study, batch.of_members(piece))
        return study.critical_lambdas(precision, **batch.of_members(piece).arguments())

    return torch.cat(study.sweep(len(batch.y), work, n_vectors=6 if by_product else 32, progress=progress))


def _has_pairs(study: Study) -> bool:
    """Whether the first step out of the empty model is a ratio of two parts, whichever they are."""
    has_zero_sum = isinstance(study.constraints, str)
    return study.has_plain_l1 and has_zero_sum and study.scale_groups is None and study.class_weight is None


def _tops_by_product(study: Study, batch: Response) -> Tensor:
    """From the empty model's gradients, which one product with the table gives."""
    y = batch.y
    weight = batch.weight / batch.weight.sum(-1, keepdim=True)
    is_alone = study.covariates is None and study.offset is None
    if is_alone and study.intercept and type(study.loss) in (Logistic, Multinomial):
        # The empty model predicts the classes' shares.
        residuals = y.reshape(*y.shape[:2], -1) - weight[:, None] @ y.reshape(*y.shape[:2], -1)
    elif study.covariates is None or study.outcome.has_residuals:
        residuals = study.null_residuals(**batch.arguments())
    else:
        # In a half-sample some category is likely to separate the classes, and a ridge keeps that fit quick.
        alone = {"X": study.covariates, "covariates": None, "constraints": None, "standardize": True}
        residuals = -study.solve(_RIDGE, penalty="ridge", **batch.arguments(), **alone).score
    residuals = residuals.reshape(*y.shape[:2], -1)
    # As one matrix, since torch would take a pass over X for each response.
    scores = (residuals * weight[..., None]).mT.flatten(0, 1)
    gradient = (scores @ study.X).unflatten(0, (len(y), -1))
    sizes = torch.ones_like(gradient[:1, :1])
    if study.standardize:
        sizes = column_deviations(study.X[None], weight)[:, None]
    return zero_sum_dual_norm(gradient, sizes).amax(1).flatten()
