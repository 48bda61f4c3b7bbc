"""How sure is a prediction?

Soil pH is predicted for each quarter of 88 samples from the other three, with a 90% jackknife+ interval. The
fit's own scale describes the samples that it was fitted to, so an interval made from it is too narrow.
"""

import matplotlib.pyplot as plt
import torch
from scoring import flags, save

import torchlc

given = flags(__doc__)
soil = torchlc.datasets.load_soil()
observed = soil.y
predicted, lower, upper, scale = torch.empty(4, len(observed), dtype=observed.dtype)

for quarter in range(4):
    is_new = torch.arange(len(observed)) % 4 == quarter
    refits = torchlc.jackknife(soil.X[~is_new], observed[~is_new])
    predicted[is_new] = refits.predict(soil.X[is_new])
    lower[is_new], upper[is_new] = refits.interval(soil.X[is_new], level=0.9)
    scale[is_new] = refits.fit.scale

inside = (lower <= observed) & (observed <= upper)
inside_by_scale = (observed - predicted).abs() <= 1.645 * scale
print(f"Of 88 new samples, jackknife+ holds {inside.sum()}, and 1.645 scales hold {inside_by_scale.sum()}.")

figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
ax.vlines(observed, lower, upper, color="0.7", label="90% interval")
ax.scatter(observed, predicted, s=14, zorder=2, label="Prediction")
ax.axline((6, 6), slope=1, color="black", linewidth=0.8)
ax.set(xlabel="Measured pH", ylabel="Predicted pH")
ax.legend(frameon=False)
save(figure, given, "intervals")
