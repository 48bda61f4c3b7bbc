"""The results, exported programs and output folder that version 0.3 wrote."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc.command import main

STORED = Path(__file__).parent / "stored" / "release_3"
pytestmark = pytest.mark.filterwarnings("ignore::torchlc.DataWarning")


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((STORED / "results.pickle").read_bytes())


def test_every_result_shows_what_it_showed(stored):
    for key, result in stored["results"].items():
        pd.testing.assert_frame_equal(result.to_frame(), stored["frames"][key])
        if key[0] != "analysis":
            assert str(result) == stored["texts"][key]


def test_a_stored_study_refits_as_it_did_and_can_be_stored_again(stored):
    for key, expected in stored["refits"].items():
        for result in (stored["results"][key], pickle.loads(pickle.dumps(stored["results"][key]))):
            refit = result.refit(0.01)
            assert_close((refit.coef, refit.predicted, refit.r2), expected, equal_nan=True)


def test_the_same_calls_give_the_stored_results(stored):
    for name, (y, model) in stored["models"].items():
        old = stored["results"]["cv", name]
        new = torchlc.cross_validate(stored["X"], y, n_lams=3, min_ratio=0.2, **model)
        assert_close((new.error, new.fit.coef), (old.error, old.fit.coef))
        # One fold of the classes ties, and that version missed its least norm. All have these probabilities.
        assert_close(*(result.fit.outcome.mean(result.out_of_fold) for result in (new, old)))


def test_stored_results_of_counts_are_drawn_with_their_exposure(stored):
    counts, _ = stored["models"]["poisson"]
    for kind, field in (("cv", "out_of_fold"), ("evaluation", "out_of_fold"), ("refit", "predicted")):
        result = stored["results"][kind, "poisson"]
        points = torchlc.plot.predictions(result).collections[0].get_offsets().data
        assert_close(torch.from_numpy(points), torch.stack([counts, getattr(result, field).exp()], 1))


def test_a_stored_analysis_of_counts_writes_the_same_predictions(stored, tmp_path):
    analysis = stored["results"]["analysis", "poisson"]
    analysis.save(tmp_path)
    counts, model = stored["models"]["poisson"]
    held_out = pd.read_csv(tmp_path / "held_out.csv")
    assert held_out["observed"].tolist() == counts.tolist()
    assert held_out["offset"].to_numpy() == pytest.approx(model["offset"].numpy())
    rates = (analysis.evaluation.out_of_fold - model["offset"]).exp()
    assert held_out["rate"].to_numpy() == pytest.approx(rates.numpy())


@pytest.mark.skipif(torch.__version__ < "2.13", reason="PyTorch opens no program of a later PyTorch")
@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
@pytest.mark.parametrize("name", ["plain", "net", "classes", "poisson", "cox"])
def test_an_exported_program_gives_its_predictions_and_gradients(stored, name, either_engine):
    (query, support, y), more, expected, gradient = stored["programs"][name]
    support = support.clone().requires_grad_()
    output = torch.export.load(STORED / f"{name}.pt2").module()(query, support, y, **more)
    assert_close(output, expected)
    assert_close(torch.autograd.grad(output.square().sum(), support)[0], gradient)


def test_a_folder_of_counts_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "old"))
    assert main(["predict", "counts", "table.csv", "metadata.csv", "--output", "again.csv"]) == 0
    expected = pd.read_csv("predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv")[list(expected)], expected)
