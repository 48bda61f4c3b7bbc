"""Wrote `format_2.pickle`, when run with the package of commit 9d969f9. It is kept as the file's record."""

import pickle
import sys

import torch

import torchlc

data = torchlc.datasets.simulate(30, 8, 4, outlier_share=0)
X, y, rank = data.X, data.y, data.y.argsort().argsort()
times = torchlc.Survival(rank + 1, rank % 4 > 0)
head = torchlc.LogContrastHead(
    lam_ratio=0.2, learn_lam=True, loss="cox", solver=torchlc.DouglasRachford(1e-11)
)
head.fit(X, times)
unrolled = torchlc.UnrolledLogContrast(5, 0.1, "huber", learn_lam=True)
stored = {
    "data": data,
    "times": times,
    "head": head,
    "head_state": head.state_dict(),
    "unrolled": unrolled,
    "unrolled_state": unrolled.state_dict(),
    "unrolled_output": [value.detach() for value in unrolled(X, y)],
    "sites": torchlc.solve(X, y, loss="huber", scale_groups=torch.arange(30) % 2),
    "classes": torchlc.solve(X, rank % 3, 0.05, loss="multinomial"),
    "cv": torchlc.cross_validate(X, y, n_lams=4, solver=torchlc.DouglasRachford()),
}
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
