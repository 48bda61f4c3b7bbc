"""`lambda_max` of permuted responses."""

import numpy as np
import pytest

import torchlc
from torchlc.resampling import permutation
from torchlc.resampling.response import Response
from torchlc.resampling.study import Study

from ..analysis.test_design import BATCH, BY_BATCH, RNG
from ..inference.associations.test_procedure import IS_CASE, N


@pytest.mark.parametrize("has_covariates", [False, True])
@pytest.mark.parametrize("loss", ["huber", "logistic", "multinomial", "cox"])
def test_the_tops_of_a_large_study_are_those_of_the_solver(loss, has_covariates):
    level = RNG.normal(size=N)
    y = {
        "huber": level,
        "logistic": level > 0,
        "multinomial": BATCH % 3,
        "cox": torchlc.Survival(np.exp(level), IS_CASE),
    }[loss]
    model = {
        "loss": loss,
        "covariates": RNG.normal(size=(N, 2)) if has_covariates else None,
        "standardize": True,
    }
    study = Study(torchlc.prepare(BY_BATCH), y, model)
    responses, weights, _ = permutation.Permutations(study, np.arange(N), 0).draw(3)
    weights = weights * (weights.new_tensor(RNG.random((3, N))) < 0.6)
    expected = study.critical_lambdas(y=responses, sample_weight=weights)
    assert permutation._tops_by_product(study, Response(responses, weights)) == pytest.approx(
        expected, rel=1e-4
    )
