"""A few genera for many metabolites.

`MultiTask` makes 30 metabolites share their genera, where separate lassos each pick their own. Both are
judged on people that they have not seen. TORCHLC_DATA must name a folder with metabolome/.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scoring import flags, save

import torchlc

given = flags(__doc__)
folder = Path(os.environ["TORCHLC_DATA"], "metabolome")
table = torchlc.io.read_table(folder / "genera.counts.tsv")
levels = torchlc.io.read_metadata(folder / "mtb.tsv").loc[table.index]

X = torchlc.prepare(table, min_prevalence=0.2).to_numpy()
logs = levels.iloc[:, :30].to_numpy()  # This study's file holds logs.
test, train = np.split(np.random.default_rng(0).permutation(len(X)), [80])
Y = (logs - logs[train].mean(0)) / logs[train].std(0)

figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
# With "l1", the same loss gives one lasso for each metabolite.
for name, penalty in {"Shared genera": "group", "Separate lassos": "l1"}.items():
    model = {"loss": torchlc.MultiTask(), "penalty": penalty}
    path = torchlc.path(X[train], Y[train], n_lams=4 if given.quick else 20, min_ratio=0.25, **model)
    n_genera = path.coef.any(1).sum(1)
    r2 = 1 - ((path.fits.predict(X[test]).numpy() - Y[test]) ** 2).mean((1, 2)) / (Y[test] ** 2).mean()
    print(f"{name}: held-out R² {r2.max():.3f} at best, with {n_genera[r2.argmax()]} genera")
    ax.plot(n_genera, r2, "o-", label=name)
ax.set(xlabel="Genera that must be measured", ylabel="R² on new people, over 30 metabolites")
ax.legend(frameon=False)
save(figure, given, "shared_parts")
