"""From counts to an ONNX file, with Lightning.

A small network learns features of vaginal taxa, from which the layer predicts pH (Ravel et al. 2011).
Training stops early, the best checkpoint is loaded, and its model is exported. A plain lasso stands beside
it. TORCHLC_DATA must name a folder with MLRepo-ravel/.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import onnxruntime
import pytorch_lightning as pl
import torch
from scoring import flags, save

import torchlc
from torchlc.lightning import BilevelModule, EpisodeDataModule

given = flags(__doc__)
torch.manual_seed(0)
folder = Path(os.environ["TORCHLC_DATA"], "MLRepo-ravel")
ph = torchlc.io.read_metadata(folder / "task-ph.txt")["Var"]
table = torchlc.io.read_table(folder / "taxatable.txt").loc[ph.index]
counts = torch.tensor(table.loc[:, (table > 0).mean() > 0.05].to_numpy(), dtype=torch.float32)
y = torch.tensor(ph.to_numpy(), dtype=torch.float32)
test, validation, train = np.split(np.random.default_rng(0).permutation(len(y)), [100, 170])


def modules():
    """The encoder starts from counts, so the exported file does too."""
    contrasts = torchlc.ConstrainedLinear(counts.shape[1], 16)
    encoder = torch.nn.Sequential(torchlc.CLR(), contrasts, torch.nn.Tanh())
    return {"encoder": encoder, "layer": torchlc.LogContrastLayer(lam_ratio=0.1, constraints=None)}


module = BilevelModule(**modules(), learning_rate=0.002)
untrained = module.to_predictor(counts[train], y[train])

data = EpisodeDataModule(
    {"X": counts[train], "y": y[train]}, {"X": counts[validation], "y": y[validation]}, n_episodes=64
)
best = pl.callbacks.ModelCheckpoint(given.output / "checkpoints", monitor="val/loss")
trainer = pl.Trainer(
    max_epochs=2 if given.quick else 100,
    callbacks=[best, pl.callbacks.EarlyStopping("val/loss", patience=10)],
    reload_dataloaders_every_n_epochs=1,
    logger=False,
    enable_progress_bar=False,
)
trainer.fit(module, data)

restored = BilevelModule.load_from_checkpoint(best.best_model_path, map_location="cpu", **modules())
file = given.output / "ph.onnx"
torch.onnx.export(
    restored.to_predictor(),
    (counts[:2],),
    file,
    input_names=["counts"],
    dynamic_shapes=({0: "samples"},),
    verbose=False,
)
(exported,) = onnxruntime.InferenceSession(file).run(None, {"counts": counts[test].numpy()})

# The lasso needs no validation set, so it gets those samples too.
rest = np.r_[train, validation]
lasso = torchlc.cross_validate(torchlc.clr(counts[rest]), y[rest])
predictions = {
    "Lasso": lasso.predict(torchlc.clr(counts[test])),
    "Untrained network": untrained(counts[test]).detach(),
    "Trained, from ONNX": torch.from_numpy(exported),
}
errors = {name: (own - y[test]).square().mean().item() for name, own in predictions.items()}
for name, error in errors.items():
    print(f"{name}: test error {error:.3f}")

figure, ax = plt.subplots(figsize=(5, 2.2), layout="constrained")
ax.bar_label(ax.barh(list(errors), list(errors.values())), fmt="%.3f", label_type="center", color="white")
ax.set(xlabel="Mean squared error of pH, on 100 new samples")
save(figure, given, "deploy")
