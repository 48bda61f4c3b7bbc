"""A kind of outcome that the package does not know: the one of the page on extending."""

import pickle

import numpy as np
import pytest
import torch

import torchlc

from ..manual import blocks_of


@pytest.fixture(scope="module")
def page():
    names = {"torch": torch, "torchlc": torchlc, "data": torchlc.datasets.simulate(60, 10, 2)}
    exec(next(block for block in blocks_of("docs/extending.md") if "class Share(" in block), names)
    return names


def test_its_link_and_wording_reach_every_procedure(page, tmp_path):
    data, shares, loss = page["data"], page["shares"], page["FractionalLogit"]()
    cv = torchlc.cross_validate(data.X, shares, loss=loss, metric="mse", n_lams=4)
    assert cv.error.min() == pytest.approx((cv.out_of_fold.sigmoid() - shares).square().mean())
    assert cv.refit().formula.startswith("logit of the share =")
    drawn = torchlc.plot.predictions(cv).collections[0].get_offsets()
    assert np.allclose(drawn[:, 1], cv.out_of_fold.sigmoid())
    cv.fit.save(tmp_path / "fit.pt")
    assert torchlc.Fit.load(tmp_path / "fit.pt").outcome.mean(torch.zeros(())) == 0.5
    assert pickle.loads(pickle.dumps(cv.fit)).kind == "share"


def test_a_kind_that_is_taken_is_refused():
    with pytest.raises(TypeError, match="which is taken"):
        type("Mine", (torchlc.Outcome,), {"kind": "cox"})


def test_every_result_has_its_model_as_fit():
    data = torchlc.datasets.simulate(50, 12, 2)
    X, y = data.X, data.y
    results = [
        torchlc.path(X, y, n_lams=3),
        torchlc.cross_validate(X, y, n_lams=3),
        torchlc.learn_lambda(X, y, steps=1),
        torchlc.stability_selection(X, y, 5, rule="calibrated"),
        torchlc.refit(X, y, [0, 1], rest=True),
        torchlc.signature(X, y, 0.2),
        torchlc.trac(data.counts, y, data.taxonomy, n_subsamples=5),
        torchlc.debias(X, y),
    ]
    assert all(result.fit.predict(X).shape[-1] == 50 for result in results)
