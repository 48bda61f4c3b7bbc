"""Wrote `output_2/`, when run with the package of commit 78bae19. It is kept as that folder's record."""

import os
import pickle
import sys

import numpy as np
import pandas as pd
import torch

import torchlc
from torchlc.command import main
from torchlc.sklearn import LogContrastClassifier

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
rng, ids = np.random.default_rng(0), pd.Index([f"s{row}" for row in range(40)], name="sample")
table = pd.DataFrame(rng.poisson(20 * np.exp(rng.normal(size=(40, 6)))), ids, list("abcdef"))
signal = np.log((table["a"] + 1) / (table["b"] + 1)) + rng.normal(0, 0.3, 40)
labels = (signal > 0).to_numpy()
sheet = pd.DataFrame({"state": np.where(labels, "ill", "well"), "age": rng.normal(50, 9, 40).round(1)}, ids)
table.to_csv("table.csv")
table.mul([100] + [1] * 39, axis=0).to_csv("new.csv")
sheet.to_csv("metadata.csv")
main(["analyse", "table.csv", "metadata.csv", "--target", "state", "--covariates", "age", "--output", "."])
main(["predict", ".", "new.csv", "metadata.csv", "--output", "predictions.csv"])
os.remove("report.html")

rule = torchlc.Preparation.fit(table, same_total=True)
X = rule.transform(table)
results = {
    "analysis": torchlc.analyse(table, signal, cohorts=np.arange(40) % 2, n_subsamples=10),
    "associations": torchlc.associations(table, labels),
    "cv": torchlc.cross_validate(X, signal, n_lams=4),
    "learned": torchlc.learn_lambda(X, signal, steps=2, n_starts=2),
    "fit": torchlc.solve(X, signal, 0.1),
}
results["fit"].save("fit.pt")
prior, classifier = torchlc.PenaltyPrior(), LogContrastClassifier(0.05).fit(X, labels)
prior.save("prior.json")
unrolled = torchlc.UnrolledLogContrast(5, 0.1, learn_lam=True)
tensors = torch.tensor(X.to_numpy()), torch.tensor(signal.to_numpy())
others = {
    "frames": {name: result.to_frame() for name, result in results.items()},
    "predictions": results["analysis"].predict(table),
    "rule": rule,
    "rule_state": rule.state_dict(),
    "labels": labels,
    "prior_coef": prior.fit(X, labels).coef,
    "classifier": classifier,
    "probabilities": classifier.predict_proba(X),
    "unrolled": unrolled,
    "unrolled_state": unrolled.state_dict(),
    "unrolled_input": tensors,
    "unrolled_output": unrolled(*tensors)[0].detach(),
}
with open("results.pickle", "wb") as file:
    pickle.dump(results | others, file)
