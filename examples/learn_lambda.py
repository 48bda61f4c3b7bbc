"""Learn λ by its gradient.

On the soil study, `learn_lambda` descends the cross-validated error from several starts. It is compared with
a grid of 100 values, on samples that neither has seen.
"""

import numpy as np
from scoring import flags, save, score

import torchlc

given, soil = flags(__doc__, seeds=8), torchlc.datasets.load_soil()


def run(seed):
    test, train = np.split(np.random.default_rng(seed).permutation(len(soil.y)), [22])
    X, y = soil.X[train], soil.y[train]
    learned = torchlc.learn_lambda(X, y, seed=seed, progress=False)
    grid = torchlc.cross_validate(
        X, y, folds=learned.folds, n_lams=10 if given.quick else 100, progress=False
    )
    print(
        f"Seed {seed}: cross-validated error {learned.error:.5f} from {len(learned.history['lam'])} lambdas, "
        f"against the grid's {grid.error.min():.5f}"
    )
    if seed == 0:
        draw(grid, learned)
    fits = {"Grid": grid.fit, "Learned": learned.fit, "Theoretical λ₀": torchlc.solve(X, y)}
    return {
        name: (fit.predict(soil.X[test]) - soil.y[test]).square().mean().item() for name, fit in fits.items()
    }


def draw(grid, learned):
    ax = torchlc.plot.cv_curve(grid)
    history, limits = learned.history, ax.get_xlim()
    ax.scatter(history["lam"], history["error"], c=history["step"], s=18, zorder=3, label="Points tried")
    ax.scatter(learned.lam, learned.error, marker="*", s=160, color="C3", zorder=4, label="Learned")
    ax.set(xlim=limits, yscale="log")
    ax.legend(frameon=False)
    save(ax.figure, given, "learn-lambda")


score("Soil pH, λ by", run, given.seeds)
