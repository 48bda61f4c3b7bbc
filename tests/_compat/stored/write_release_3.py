"""Wrote `release_3/`, when run with the package of commit e1ebcdc. It is kept as that folder's record."""

import os
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import torch

import torchlc
from torchlc.command import main

warnings.simplefilter("ignore")
os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
data = torchlc.datasets.simulate(40, 8, 4, outlier_share=0)
X, y, rank = data.X, data.y, data.y.argsort().argsort()
rng = np.random.default_rng(0)
offset = torch.from_numpy(rng.normal(size=40))
counts = torch.from_numpy(rng.poisson((offset + 1 + 0.7 * (y - y.mean()) / y.std()).exp().numpy())).double()
times = torchlc.Survival(rank + 1, rank % 4 > 0, strata=rank % 2)
ids = pd.Index([f"s{row}" for row in range(40)], name="sample")
table = pd.DataFrame(data.counts.numpy(), ids, list("abcdefgh"))

models = {
    "huber": (y, {"loss": "huber", "covariates": offset[:, None].sin(), "scale_groups": rank % 2}),
    "offset": (y, {"offset": offset, "sample_weight": rank % 3, "standardize": True}),
    "net": (y, {"penalty": torchlc.L1(torch.arange(1.0, 9)) + 0.5 * torchlc.Ridge()}),
    "clades": (y, {"constraints": torchlc.group_constraints(torch.arange(8) // 4)}),
    "logistic": (rank > 25, {"loss": "logistic", "class_weight": "balanced"}),
    "classes": (np.array(list("xyz"))[rank * 3 // 40], {"loss": "multinomial"}),
    "poisson": (counts, {"loss": "poisson", "offset": offset}),
    "bare counts": (counts, {"loss": "poisson"}),
    "cox": (times, {"loss": "cox"}),
}
results = {}
for name, (response, model) in models.items():
    results["cv", name] = torchlc.cross_validate(X, response, n_lams=3, min_ratio=0.2, **model)
for name in ("huber", "poisson"):
    response, model = models[name]
    results["path", name] = torchlc.path(X, response, n_lams=3, min_ratio=0.2, **model)
    results["stability", name] = torchlc.stability_selection(X, response, 10, rule="calibrated", **model)
    results["learned", name] = torchlc.learn_lambda(X, response, steps=2, n_starts=2, **model)
response, model = models["poisson"]
results["signature", "poisson"] = torchlc.signature(X, response, 0.2, 2, **model)
refits = {key: found.refit(0.01) for key, found in results.items() if key[0] not in ("path", "signature")}
results["refit", "poisson"] = torchlc.refit(X, response, [0, 1, 2], **model)
results["evaluation", "poisson"] = torchlc.evaluate(X, response, n_permutations=0, **model)
results["many", "poisson"] = torchlc.cross_validate(X, torch.stack([counts, counts + 1]), n_lams=3, **model)
results["analysis", "poisson"] = torchlc.analyse(table, response, n_subsamples=10, **model)

heads = {
    "plain": ({"lam": 0.2, "learn_lam": True}, y, {}),
    "net": (
        {
            "lam_ratio": 0.3,
            "loss": torchlc.Huber(1.5, scale=2.0),
            "penalty": torchlc.L1(torch.arange(1.0, 9)) + 0.5 * torchlc.Ridge(),
            "solver": torchlc.DouglasRachford(1e-11, 500),
            "standardize": True,
        },
        y,
        {},
    ),
    "classes": ({"lam": 0.05, "loss": torchlc.Multinomial(3), "penalty": "group"}, rank % 3, {}),
    "poisson": ({"lam": 0.1, "loss": "poisson"}, counts, {"offset": offset, "query_offset": offset}),
    "cox": ({"lam": 0.05, "loss": "cox"}, torch.stack([rank + 1.0, 1.0 * (rank % 4 > 0)], -1), {}),
}
programs = {}
for name, (settings, response, more) in heads.items():
    arguments = (X.flip(0), X.clone(), response)
    program = torch.export.export(torchlc.LogContrastHead(**settings), arguments, more)
    for node in program.graph.nodes:
        # It names the writer's folders.
        node.meta.pop("stack_trace", None)
    torch.export.save(program, f"{name}.pt2")
    support = X.clone().requires_grad_()
    output = program.module()(arguments[0], support, response, **more)
    (gradient,) = torch.autograd.grad(output.square().sum(), support)
    programs[name] = (arguments, more, output.detach(), gradient)

stored = {
    "X": X,
    "models": models,
    "results": results,
    "frames": {key: result.to_frame() for key, result in results.items()},
    "texts": {key: str(result) for key, result in results.items()},
    "refits": {key: (found.coef, found.predicted, found.r2) for key, found in refits.items()},
    "programs": programs,
}
with open("results.pickle", "wb") as file:
    pickle.dump(stored, file)

table.to_csv("table.csv")
pd.DataFrame({"events": counts.numpy(), "exposure": offset.numpy()}, ids).to_csv("metadata.csv")
flags = ["--target", "events", "--loss", "poisson", "--offset", "exposure", "--output", "counts"]
main(["analyse", "table.csv", "metadata.csv", *flags])
main(["predict", "counts", "table.csv", "metadata.csv", "--output", "predictions.csv"])
os.remove("counts/report.html")
