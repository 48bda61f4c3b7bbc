"""Redraw the four data figures of Combettes and Müller (arXiv:1903.01050), and compare the numbers."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchlc
from torchlc import datasets, plot

LOSSES = {"ls": "Least squares", "huber": "Huber"}
NEGATIVE = ["Clostridium", "Alistipes", "Megamonas", "Coprobacillus"]
POSITIVE = ["Acidaminococcus", "Dorea", "Allisonella"]
SOIL_SEVEN = ["113212", "78839", "154494", "1137157", "1139779", "1123837", "804187"]


def compare(claim, paper, ours):
    print(f"| {claim} | {paper} | {ours} |")


def panels(rows, columns):
    figure, axes = plt.subplots(rows, columns, figsize=(6 * columns, 4.2 * rows), layout="constrained")
    return figure, axes.ravel()


def stability(data, y, p, count, **model):
    lam = torchlc.theoretical_lambda(len(y) // 2, p)
    model = {"names": data.names} | model
    return torchlc.stability_selection(data.X, y, count, lam=lam, progress=False, **model)


def leaders(result):
    top = result.to_frame().frequency.nlargest(3)
    return "{}, {}; next {}".format(*(f"{name} {frequency:.2f}" for name, frequency in top.items()))


def side_by_side(coefs, ax, title):
    both = pd.DataFrame(coefs)
    both[both.any(axis=1)].sort_values("Huber").plot.barh(ax=ax, fontsize=8, width=0.8)
    ax.set(title=title, xlabel="Coefficient", ylabel="")


def combo_paths(combo):
    # The paper counts the two covariates and the intercept among the parts.
    lam = torchlc.theoretical_lambda(96, 90)
    compare("λ₀, COMBO", 0.1997, f"{lam:.4f}")
    coefs, (figure, axes) = {}, panels(2, 2)
    for ax, (loss, title) in zip(axes, LOSSES.items(), strict=False):
        model = {"loss": loss, "covariates": combo.covariates, "names": combo.names}
        path = torchlc.path(combo.X, combo.y, np.geomspace(0.6989, 0.0069, 40), **model)
        plot.coefficient_path(path, ax, mark=lam).set_title(title)
        plot.scale_path(path, axes[2], label=title)
        fit = torchlc.path(combo.X, combo.y, lam, **model).fits[0]
        coef = coefs[title] = fit.to_frame().coef
        agree = (coef[NEGATIVE] < 0).sum() + (coef[POSITIVE] > 0).sum()
        compare(f"Signs at λ₀, {title}", "4 genera negative, 3 positive", f"{agree} of the 7 agree")
    side_by_side(coefs, axes[3], "At λ₀")
    return figure


def combo_stability(combo, count):
    figure, axes = panels(1, 3)
    for ax, (loss, title) in zip(axes, LOSSES.items(), strict=False):
        result = stability(combo, combo.y, 90, count, loss=loss, covariates=combo.covariates)
        plot.stability_profile(result, ax, max_parts=20).set_title(title)
        compare(f"COMBO stable set, {title}", "Acidaminococcus, Clostridium", leaders(result))
    centred, genera = combo.y - combo.y.mean(), ["Acidaminococcus", "Clostridium"]
    refit = torchlc.refit(combo.X, centred, genera, names=combo.names, loss="huber", intercept=False)
    plot.predictions(refit, axes[2]).set_xlabel("Centred BMI")
    compare("COMBO Huber refit, R²", 0.19, f"{refit.r2:.3f}")
    compare("COMBO Huber refit, outliers", 34, int(refit.outliers.sum()))
    compare("COMBO Huber refit, R² on inliers", 0.43, f"{refit.r2_inliers:.2f}")
    return figure


def combo_phyla(count):
    data, (figure, axes) = datasets.load_combo(filtered=True), panels(2, 3)
    phyla = torchlc.rank_constraints(data.taxonomy, "phylum")
    for row, (loss, title) in zip(axes.reshape(2, 3), LOSSES.items(), strict=True):
        whole, within = (
            stability(data, data.y, 48, count, loss=loss, covariates=data.covariates, constraints=constraints)
            for constraints in ("zero-sum", phyla)
        )
        plot.stability_profile(whole, row[0], max_parts=20).set_title(f"{title}, one zero sum")
        plot.stability_profile(within, row[1], max_parts=20).set_title(f"{title}, one for each phylum")
        change = within.to_frame().frequency - whole.to_frame().frequency
        change[change.abs().nlargest(20).index].sort_values().plot.barh(ax=row[2], fontsize=8)
        row[2].set(xlabel="Change of frequency with the phylum constraints", ylabel="")
        compare(f"Top two of 45 genera in 4 phyla, {title}", "Acidaminococcus, Clostridium", leaders(within))
    return figure


def soil_study(count):
    soil, coefs, (figure, axes) = datasets.load_soil(), {}, panels(2, 2)
    compare("λ₀, soil", "not given", f"{torchlc.theoretical_lambda(*soil.X.shape):.4f}")
    centred, seven = soil.y - soil.y.mean(), [soil.names.index(otu) for otu in SOIL_SEVEN]
    named = ([rank[3:] for rank in lineage if rank[3:]][-1] for lineage in soil.taxonomy)
    model = {"intercept": False, "names": [f"{a} {b}" for a, b in zip(named, soil.names, strict=True)]}
    for ax, (loss, title) in zip(axes, LOSSES.items(), strict=False):
        result = stability(soil, centred, 116, count, loss=loss, **model)
        plot.stability_profile(result, ax, max_parts=20).set_title(title)
        chosen = result.selected.tolist()
        others = "".join(f", and {model['names'][part]}" for part in chosen if part not in seven)
        compare(
            f"Soil stable set, {title}", "seven taxa", f"{len(set(chosen) & set(seven))} of the seven{others}"
        )
        refit = torchlc.refit(soil.X, centred, seven, loss=loss, **model)
        coefs[title] = refit.to_frame().coef
        agree = int((refit.coef[seven[:3]] < 0).sum() + (refit.coef[seven[3:]] > 0).sum())
        compare(f"Soil refit signs, {title}", "3 negative, 4 positive", f"{agree} of the 7 agree")
    side_by_side(coefs, axes[2], "Refit on the seven")
    plot.predictions(refit, axes[3]).set(xlabel="Centred pH", ylabel="Predicted by Huber")
    deviations = (
        f"Mean absolute deviation\ninliers {refit.mad_inliers:.2f}, outliers {refit.mad_outliers:.2f}"
    )
    axes[3].text(0.97, 0.04, deviations, ha="right", transform=axes[3].transAxes)
    compare("Soil Huber refit, R²", 0.88, f"{refit.r2:.3f}")
    compare("Soil Huber refit, outliers", 29, int(refit.outliers.sum()))
    return figure


def against_noise(count):
    """Each rule's stable set, and how many parts it selects once the response is permuted."""
    print("\n| Study and rule | Stable parts | From a permuted response |\n| --- | --- | --- |")
    for title, data in (("COMBO", datasets.load_combo()), ("Soil", datasets.load_soil())):
        model = {"covariates": data.covariates, "names": data.names, "progress": False}
        for rule in ("fixed", "calibrated"):
            result = torchlc.stability_selection(data.X, data.y, count, rule=rule, **model)
            stable = result.to_frame().frequency[result.selected_names].sort_values(ascending=False)
            parts = ", ".join(f"{name} {frequency:.2f}" for name, frequency in stable.items())
            compare(f"{title}, {rule}", parts or "none", f"{result.expected_false:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsamples", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("output"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    compare("Claim", "Paper", "torchlc")
    compare("---", "---", "---")
    combo = datasets.load_combo()
    figures = {
        "combo-paths": combo_paths(combo),
        "combo-stability": combo_stability(combo, given.subsamples),
        "combo-phyla": combo_phyla(given.subsamples),
        "soil": soil_study(given.subsamples),
    }
    against_noise(min(given.subsamples, 1000))
    for name, figure in figures.items():
        figure.savefig(given.output / f"{name}.png", dpi=80)
    print(f"\nThe figures are in {given.output}")
