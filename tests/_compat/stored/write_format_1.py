"""Wrote `format_1.pickle`, when run with the package of commit 3f7a5a4. It is kept as the file's record."""

import pickle
import sys

import torch

import torchlc
from torchlc.lightning import BilevelModule
from torchlc.sklearn import LogContrastClassifier, LogContrastRegressor, LogRatioTransformer

data = torchlc.datasets.simulate(40, 12, 4, outlier_share=0)
X, y, labels = data.X, data.y, (data.y + 2 * data.X[:, 0] > (data.y + 2 * data.X[:, 0]).median()).double()
tree = torchlc.Tree.from_taxonomy([lineage[:2] + lineage[3:] for lineage in data.taxonomy], data.names)
penalty = tree.penalty(torch.nn.Parameter(torch.tensor(0.4).double())) + 0.1 * torchlc.Ridge()
layers = {
    "plain": torchlc.LogContrastLayer(),
    "relative": torchlc.LogContrastLayer(learn_lam=True, loss="huber", solver=torchlc.DouglasRachford(1e-11)),
    "tree": torchlc.LogContrastLayer(0.1, True, penalty=penalty),
    "overlapping": torchlc.LogContrastLayer(
        0.1, penalty=torchlc.GroupL2.overlapping([range(7), range(5, 12)], 12)
    ),
}
head = torchlc.LogContrastHead(lam=0.2, learn_lam=True)
head.fit(X, y)
network = torch.nn.Sequential(torchlc.CLR(learn=True), torchlc.ConstrainedLinear(12, 2)).double()
stable = torchlc.stability_selection(X, y, 20, names=data.names)
stored = {
    "data": data,
    "labels": labels,
    "tree": tree,
    "basis": torchlc.SplineBasis(0, 1, n_basis=4),
    "layers": layers,
    "states": {name: layer.state_dict() for name, layer in layers.items()},
    "coefs": {name: layer(X, y).coef.detach() for name, layer in layers.items()},
    "head": head,
    "head_state": head.state_dict(),
    "empty_head_state": torchlc.LogContrastHead(lam=0.2).state_dict(),
    "bilevel": BilevelModule(layers["relative"]),
    "network": network,
    "network_output": network(data.counts).detach(),
    "fit": torchlc.solve(X, y, loss="huber"),
    "results": {
        "stability": stable,
        "refit": stable.refit(),
        "path": torchlc.path(X, y, n_lams=5),
        "cv": torchlc.cross_validate(X, y, n_lams=5),
        "learned": torchlc.learn_lambda(X, y, steps=2),
        "inference": torchlc.debias(X, y),
    },
    "regressor": LogContrastRegressor("cv").fit(X.numpy(), y.numpy()),
    "classifier": LogContrastClassifier().fit(X.numpy(), labels.numpy()),
    "transformer": LogRatioTransformer(min_prevalence=0.5).fit(data.counts.numpy()),
}
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
