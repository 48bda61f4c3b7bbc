import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc

from ..drawn import OUTCOMES, draw_outcome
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
    assert not frame.loc["a", "n_dropped"] < 8 and "j: 3\n" in f"{found}\n"
    assert "Groups that remove" in torchlc.plot.influence(found).get_xlabel()
    with pytest.raises(ValueError, match="does not select"):
        found.samples("e")


def test_groups_are_named_by_their_own_labels_in_any_order():
    X, y = small(60)
    table = pd.DataFrame(X.numpy(), [f"s{row}" for row in range(60)])
    people = pd.Series([f"p{row // 3}" for row in range(60)], table.index)
    frame = torchlc.influence(table, y, 0.1, groups=people[::-1]).to_frame().dropna()
    assert len(frame) and frame["groups"].tolist() == [list(people[ids].unique()) for ids in frame["samples"]]


class Median(torchlc.Loss):
    def value(self, prediction, y):
        return (y - prediction).abs()

    def prox(self, v, y, step):
        return v + (y - v).clamp(-step, step)


@pytest.mark.slow
def test_a_fit_without_a_gradient_in_the_weights_still_finds_the_few_samples():
    X = normal(60, 6)
    y = 2 * (X[:, 0] - X[:, 1]) + normal(60, seed=1) / 2
    X[57:, 5], y[57:] = 25.0, 25.0
    found = torchlc.influence(X, y, 0.3, loss=Median())
    assert set(found.samples(5).tolist()) <= {57, 58, 59}


def test_a_ratio_and_inference_mode_give_the_same():
    X, y = small(60)
    expected = torchlc.influence(X, y, 0.3 * torchlc.lambda_max(X, y))
    with torch.inference_mode():
        found = torchlc.influence(X.clone(), y.clone(), lam_ratio=0.3)
    assert_close(found.gradient, expected.gradient)
    assert_close(found.n_dropped, expected.n_dropped, equal_nan=True)


def test_an_empty_fit_has_nothing_to_lose():
    found = torchlc.influence(*small(), 10.0)
    assert found.to_frame().empty and "no part" in str(found) and torchlc.plot.influence(found).texts
