"""The results of Combettes and Müller, against figures recomputed with CVXPY and Clarabel."""

import numpy as np
import pytest

import torchlc

from .oracle import assert_optimal

both_losses = pytest.mark.parametrize("loss", ["ls", "huber"])
SOIL_NEGATIVE = ["113212", "78839", "154494"]
SOIL_POSITIVE = ["1137157", "1139779", "1123837", "804187"]
# Enough for a standard error of 0.007; the recomputed figures have up to 0.015 of their own.
SUBSAMPLES, NEAR = 4000, 0.045


def stability(data, y, loss, p, **model):
    lam = torchlc.theoretical_lambda(len(y) // 2, p)
    result = torchlc.stability_selection(
        data.X, y, SUBSAMPLES, lam=lam, loss=loss, names=data.names, progress=False, **model
    )
    return result, result.to_frame().frequency.sort_values(ascending=False)


@both_losses
def test_signs_at_lambda_0(combo, loss):
    coef = dict(
        zip(
            combo.names,
            torchlc.solve(combo.X, combo.y, 0.1997, loss=loss, covariates=combo.covariates).coef,
            strict=True,
        )
    )
    assert all(coef[name] < 0 for name in ("Clostridium", "Alistipes", "Megamonas", "Coprobacillus"))
    assert all(coef[name] > 0 for name in ("Acidaminococcus", "Dorea", "Allisonella"))


@pytest.mark.parametrize(("loss", "expected"), [("ls", [0.90, 0.79, 0.65]), ("huber", [0.81, 0.74, 0.54])])
def test_combo_stable_set(combo, loss, expected):
    result, frequency = stability(combo, combo.y, loss, 90, covariates=combo.covariates)
    assert set(result.selected_names) == {"Acidaminococcus", "Clostridium"}
    assert frequency[:3].tolist() == pytest.approx(expected, abs=NEAR)


def test_combo_huber_refit(combo):
    centred, genera = combo.y - combo.y.mean(), ["Acidaminococcus", "Clostridium"]
    result = torchlc.refit(combo.X, centred, genera, names=combo.names, loss="huber", intercept=False)
    assert result.r2 == pytest.approx(0.193, abs=5e-4) and result.r2_inliers == pytest.approx(0.40, abs=5e-3)
    assert result.outliers.sum() == 33
    assert result.log_ratios == [(pytest.approx(0.777, abs=5e-4), *genera)]


@pytest.mark.parametrize(("loss", "expected"), [("ls", [0.89, 0.90]), ("huber", [0.83, 0.82])])
def test_combo_within_phyla(data_root, loss, expected):
    data = torchlc.datasets.load_combo(filtered=True)
    C = torchlc.rank_constraints(data.taxonomy, "phylum")
    _, frequency = stability(data, data.y, loss, 48, covariates=data.covariates, constraints=C)
    assert C.shape == (45, 4) and set(frequency.index[:2]) == {"Acidaminococcus", "Clostridium"}
    assert frequency[["Acidaminococcus", "Clostridium"]].tolist() == pytest.approx(expected, abs=NEAR)


@pytest.mark.parametrize(
    ("loss", "extra", "span"), [("ls", [], [0.74, 0.97]), ("huber", ["4681"], [0.73, 1.0])]
)
def test_soil_stable_set(soil, loss, extra, span):
    result, frequency = stability(soil, soil.y - soil.y.mean(), loss, 116, intercept=False)
    seven = frequency[SOIL_NEGATIVE + SOIL_POSITIVE]
    assert set(result.selected_names) == {*seven.index, *extra}
    assert [seven.min(), seven.max()] == pytest.approx(span, abs=NEAR)
    assert frequency.drop(seven.index).max() == pytest.approx(0.74 if extra else 0.63, abs=NEAR)


@both_losses
def test_soil_refit(soil, loss):
    result = torchlc.refit(
        soil.X,
        soil.y - soil.y.mean(),
        SOIL_NEGATIVE + SOIL_POSITIVE,
        names=soil.names,
        loss=loss,
        intercept=False,
    )
    coef = result.to_frame().coef
    assert (coef[SOIL_NEGATIVE] < 0).all() and (coef[SOIL_POSITIVE] > 0).all()
    if loss == "huber":
        assert result.r2 == pytest.approx(0.880, abs=5e-4) and result.outliers.sum() == 34


@both_losses
@pytest.mark.slow
def test_every_point_of_the_combo_paths(combo, loss):
    lams, model = np.geomspace(0.6989, 0.0069, 40), {"loss": loss, "covariates": combo.covariates}
    for fit, lam in zip(torchlc.path(combo.X, combo.y, lams, **model).fits, lams, strict=True):
        best = assert_optimal(fit, combo.X, combo.y, lam, **model)
        assert fit.objective.item() == pytest.approx(best.objective, rel=1e-5)
