"""`trac`."""

import numpy as np
import pandas as pd

import torchlc

from ..problems import normal


def test_trac_names_the_clades_and_their_true_ratio():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(200 * normal(150, 60).exp())).add_prefix("otu")
    taxonomy = pd.DataFrame(
        {"family": [f"F{j // 20}" for j in range(60)], "otu": counts.columns}, counts.columns
    )
    logs = np.log(counts.clip(lower=0.5))
    response = (
        logs.iloc[:, :20].mean(axis=1) - logs.iloc[:, 20:40].mean(axis=1) + normal(150, seed=1).numpy() / 50
    )
    found = torchlc.trac(counts, response, taxonomy, prune=True)
    weight, *names = found.model.log_ratios[0]
    assert (round(weight, 1), names) == (1.0, ["gm F0", "gm F1"]) and found.selected_names == ["F0", "F1"]
    assert (found.predict_counts(counts).numpy() - response).abs().max() < 0.1
