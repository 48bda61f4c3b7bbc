import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc

from ..outcome_models import OUTCOMES, draw_outcome
from ..problems import CLASSIFICATION, REGRESSION, normal, small


@pytest.mark.parametrize("loss", REGRESSION + CLASSIFICATION + OUTCOMES)
def test_the_samples_remove_the_part_and_one_fewer_does_not(loss):
    X, y = small(60, loss="ls" if loss in OUTCOMES else loss)
    model = draw_outcome(loss, y, np.random.default_rng(0)) if loss in OUTCOMES else {"y": y, "loss": loss}
    lam = 0.4 * torchlc.lambda_max(X, **model).item()
    found = torchlc.influence(X, lam=lam, **model)

    def along(part, weight):
        coef = torchlc.solve(X, lam=lam, sample_weight=weight, **model).coef[..., part]
        return (coef * found.fit.coef[..., part]).sum() / found.fit.coef[..., part].norm()

    assert found.n_dropped.isfinite().sum() >= 2
    for part, gradient in zip(found.parts.tolist(), found.gradient, strict=True):
        ones, direction = torch.ones(60, dtype=torch.float64), normal(60, seed=part)
        difference = (along(part, ones + 1e-6 * direction) - along(part, ones - 1e-6 * direction)) / 2e-6
        assert_close(gradient @ direction, difference, rtol=1e-4, atol=1e-7)
        if (rows := found.samples(part)) is not None:
            assert (
                along(part, ones.index_fill(0, rows, 0)) <= 0 < along(part, ones.index_fill(0, rows[:-1], 0))
            )


def test_it_names_the_subject_that_a_false_part_rests_on():
    X = normal(80, 10)
    y = 2 * (X[:, 0] - X[:, 1]) + normal(80, seed=1) / 2
    X[6:8, 9], y[6:8] = 12.0, 12.0
    table = pd.DataFrame(X.numpy(), [f"s{row}" for row in range(80)], list("abcdefghij"))
    found = torchlc.influence(table, y, 0.3, groups=np.arange(80) // 2)
    frame = found.to_frame()
    assert frame.loc["j", "samples"] == ["s6", "s7"] and frame.loc["j", "n_dropped"] == 1
    assert not frame.loc["a", "n_dropped"] < 8 and "j: s6, s7" in str(found)
    assert "Groups that remove" in torchlc.plot.influence(found).get_xlabel()
    with pytest.raises(ValueError, match="does not select"):
        found.samples("e")


def test_an_empty_fit_has_nothing_to_lose():
    found = torchlc.influence(*small(), 10.0)
    assert found.to_frame().empty and "no part" in str(found) and torchlc.plot.influence(found).texts
