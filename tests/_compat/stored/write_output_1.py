"""Wrote `output_1/`, when run with the package of commit 9d969f9. It is kept as that folder's record."""

import os
import pickle
import sys

import numpy as np
import pandas as pd

import torchlc
from torchlc.command import main

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
rng, ids = np.random.default_rng(0), pd.Index([f"s{row}" for row in range(40)], name="sample")
table = pd.DataFrame(rng.poisson(20 * np.exp(rng.normal(size=(40, 6)))), ids, list("abcdef")).add_prefix(
    "taxon "
)
signal = np.log((table.iloc[:, 0] + 1) / (table.iloc[:, 1] + 1)) + rng.normal(0, 0.3, 40)
sheet = pd.DataFrame({"state": np.where(signal > 0, "ill", "well"), "batch": np.arange(40) % 3 + 1}, ids)
table.to_csv("table.csv")
sheet.to_csv("metadata.csv")
main(["analyse", "table.csv", "metadata.csv", "--target", "state", "--covariates", "batch", "--output", "."])
main(["predict", ".", "table.csv", "metadata.csv", "--output", "predictions.csv"])
os.remove("report.html")
analysis = torchlc.analyse(table, signal, n_subsamples=10)
with open("analysis.pickle", "wb") as file:
    pickle.dump((analysis, analysis.predict(table)), file)
