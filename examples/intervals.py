"""How sure is a prediction?

Soil pH is predicted for 28 samples that the model has not seen, each with a 90% jackknife+ interval. The
fit's own scale describes the samples that it was fitted to, so an interval made from it is too narrow.
"""

import matplotlib.pyplot as plt
import numpy as np
from scoring import flags, save

import torchlc

given = flags(__doc__)
soil = torchlc.datasets.load_soil()
test, train = np.split(np.random.default_rng(0).permutation(len(soil.y)), [28])
observed = soil.y[test]

refits = torchlc.jackknife(soil.X[train], soil.y[train])
predicted = refits.predict(soil.X[test])
lower, upper = refits.interval(soil.X[test], level=0.9)

inside = (lower <= observed) & (observed <= upper)
inside_by_scale = (observed - predicted).abs() <= 1.645 * refits.fit.scale
print(f"Of 28 new samples, jackknife+ holds {inside.sum()}, and 1.645 scales hold {inside_by_scale.sum()}.")

figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
ax.vlines(observed, lower, upper, color="0.7", label="90% interval")
ax.scatter(observed, predicted, s=14, zorder=2, label="Prediction")
ax.axline((6, 6), slope=1, color="black", linewidth=0.8)
ax.set(xlabel="Measured pH", ylabel="Predicted pH")
ax.legend(frameon=False)
save(figure, given, "intervals")
