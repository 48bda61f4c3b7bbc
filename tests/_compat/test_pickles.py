"""The pickles that earlier releases wrote."""

import pickle
from pathlib import Path

import pytest
from torch.testing import assert_close

import torchlc
from torchlc import LogContrastHead


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "stored/format_1.pickle").read_bytes())


def test_format_1_modules_and_their_states_open(stored):
    data = stored["data"]
    for name, layer in stored["layers"].items():
        layer.load_state_dict(stored["states"][name])
        assert_close(layer(data.X, data.y).coef, stored["coefs"][name])
        assert str(layer) and layer.lam_ratio is None
    fresh = LogContrastHead(lam=0.7, learn_lam=True)
    fresh.load_state_dict(stored["head_state"])
    assert_close(fresh(data.X), stored["head"](data.X))
    assert_close(fresh.state_dict(), stored["head"].state_dict())
    empty = LogContrastHead(lam=0.2)
    empty.load_state_dict(stored["empty_head_state"])
    assert empty.fitted is None
    assert_close(stored["network"](data.counts), stored["network_output"])
    assert_close(stored["bilevel"].fit_support({"X": data.X, "y": data.y}).coef, stored["coefs"]["relative"])
    assert stored["tree"].aggregate(data.X).shape[1] == len(stored["tree"].names)


def test_format_1_results_and_estimators_open(stored):
    data, results = stored["data"], stored["results"]
    assert_close(stored["fit"].coef, torchlc.solve(data.X, data.y, loss="huber").coef)
    assert all(str(result) and len(result.to_frame()) for result in results.values())
    assert_close(results["stability"].refit(1e-12).coef, results["refit"].coef)
    assert_close(results["cv"].error, torchlc.cross_validate(data.X, data.y, n_lams=5).error)
    assert_close(results["inference"].p_value, torchlc.debias(data.X, data.y).p_value)
    assert results["learned"].refit().r2 > 0.5
    for name, response in (("regressor", data.y.numpy()), ("classifier", stored["labels"].numpy())):
        before = stored[name].predict(data.X.numpy())
        assert stored[name].fit(data.X.numpy(), response).predict(data.X.numpy()) == pytest.approx(before)
    assert stored["transformer"].transform(data.counts.numpy()).shape[0] == 40


def test_format_2_fits_modules_and_their_states_open():
    stored = pickle.loads((Path(__file__).parent / "stored/format_2.pickle").read_bytes())
    data, head = stored["data"], stored["head"]
    assert_close(head(data.X, data.X, stored["times"]), head(data.X))
    fresh = LogContrastHead(lam_ratio=0.9, learn_lam=True, loss="cox")
    fresh.load_state_dict(stored["head_state"])
    assert_close(fresh.fitted.predict_survival(data.X, [9]), head.fitted.predict_survival(data.X, [9]))
    unrolled = torchlc.UnrolledLogContrast(5, 0.7, "huber", learn_lam=True)
    unrolled.load_state_dict(stored["unrolled_state"])
    for module in (unrolled, stored["unrolled"]):
        assert_close(list(module(data.X, data.y)), stored["unrolled_output"])
    labels = data.y.argsort().argsort() % 3
    warm = torchlc.solve(data.X, labels, 0.05, loss="multinomial", warm_start=stored["classes"])
    assert_close(warm.coef, stored["classes"].coef)
    assert warm.n_iter <= 2 and str(stored["sites"]) and stored["cv"].refit().r2 > 0.5
