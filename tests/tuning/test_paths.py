"""Paths and their information criteria."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, path, solve

from ..oracle import array
from ..resampling.test_study import X, y


@pytest.mark.parametrize("penalty", ["l1", "ridge"])
def test_a_path_is_its_single_fits_however_it_is_chunked(penalty):
    result = path(X, y, n_lams=7, loss="huber", penalty=penalty, solver=DouglasRachford(memory=2**17))
    for lam, coef, outliers in zip(result.lams, result.coef, result.outliers, strict=True):
        alone = solve(X, y, lam, loss="huber", penalty=penalty)
        assert_close(coef, alone.coef)
        assert torch.equal(outliers, alone.outliers)
    assert result.coef[0].norm() <= 0.03 * result.coef[-1].norm()


def test_information_criteria():
    C = array(torchlc.group_constraints(np.arange(16) // 4))
    result = path(X, y, [2.0, 0.3, 0.1], constraints=C)
    for index, fit in enumerate(result.fits):
        support = array(fit.coef) != 0
        df = support.sum() - (np.linalg.matrix_rank(C[support]) if support.any() else 0)
        misfit = np.log(array(fit.predict(X) - y).var())
        assert result.df[index] == df
        assert result.bic[index].item() == pytest.approx(misfit + df * np.log(61) / 61)
        assert result.gic[index].item() == pytest.approx(misfit + df * np.log(np.log(61)) / 61 * np.log(61))
    with pytest.warns(torchlc.DataWarning, match="least for the empty model"):
        assert result.select("bic").lam == result.lams[result.bic.argmin()]


def test_criteria_do_not_choose_an_interpolating_fit():
    data = torchlc.datasets.simulate(40, 90, 4)
    assert path(data.X, data.y).select().coef.count_nonzero() <= 21


def test_the_criteria_of_a_fit_that_interpolates_are_no_rounding_noise():
    data = torchlc.datasets.simulate(40, 90, 4)
    result = path(data.X, data.y)
    interpolates = result.fits.scale == 0
    assert interpolates.any() and not interpolates.all()
    for criterion in (result.bic, result.gic):
        assert torch.equal(criterion.isneginf(), interpolates)
