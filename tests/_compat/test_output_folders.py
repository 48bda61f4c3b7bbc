"""The output folders and the analyses that earlier releases wrote."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
from torch.testing import assert_close

import torchlc
from torchlc.command import main

STORED = Path(__file__).parent / "stored"


@pytest.mark.filterwarnings("ignore:This model was saved without a record")
def test_what_version_0_1_wrote_still_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "output_1", tmp_path / "old"))
    assert main(["predict", ".", "table.csv", "metadata.csv", "--output", "new.csv"]) == 0
    expected = pd.read_csv("predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv")[list(expected)], expected)
    old, predictions = pickle.loads(Path("analysis.pickle").read_bytes())
    assert_close(old.predict(pd.read_csv("table.csv", index_col=0)), predictions)
    old.save(".")
    assert old.selected[0] in str(old) and old.selected[0] in Path("report.html").read_text("utf-8")


@pytest.fixture
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "output_2", tmp_path / "old"))
    return pickle.loads(Path("results.pickle").read_bytes()), pd.read_csv("table.csv", index_col=0)


@pytest.mark.filterwarnings("always::torchlc.DataWarning")
def test_a_folder_of_version_0_2_predicts_flags_and_can_be_replaced(released):
    assert main(["predict", ".", "new.csv", "metadata.csv", "--output", "again.csv"]) == 0
    expected = pd.read_csv("predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), expected)
    assert set(expected["flag"]) == {"ok", "outside"}
    released[0]["analysis"].save(".")
    assert "The parts that change" in Path("report.html").read_text("utf-8")


def test_the_results_of_version_0_2_open_whole(released):
    stored, table = released
    for name, frame in stored["frames"].items():
        pd.testing.assert_frame_equal(stored[name].to_frame(), frame)
        assert str(stored[name]) and stored[name]._repr_html_()
    assert_close(stored["analysis"].predict(table), stored["predictions"])
    assert stored["associations"].by_class == {} and torchlc.plot.effects(stored["associations"])
    X = stored["rule"].transform(table)
    assert stored["rule"].state_dict() == stored["rule_state"]
    assert_close(torchlc.Fit.load("fit.pt").predict_counts(table), stored["fit"].predict(X))
    assert_close(torchlc.PenaltyPrior.load("prior.json").fit(X, stored["labels"]).coef, stored["prior_coef"])
    assert stored["classifier"].predict_proba(X) == pytest.approx(stored["probabilities"])
    unrolled = torchlc.UnrolledLogContrast(5, 0.3, learn_lam=True)
    unrolled.load_state_dict(stored["unrolled_state"])
    for module in (unrolled, stored["unrolled"]):
        assert_close(module(*stored["unrolled_input"])[0], stored["unrolled_output"])
