"""A robust fit, and the gradient of a held-out error in lambda. Needs torch and NumPy only."""

import argparse

import torch

import torchlc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", choices=["simulated", "combo", "soil"], default="simulated")
choice = parser.parse_args().data
loaders = {"combo": torchlc.datasets.load_combo, "soil": torchlc.datasets.load_soil}
data = loaders.get(choice, torchlc.datasets.simulate)()
X, y, (n, p) = data.X, data.y, data.X.shape
covariates = data.covariates if choice == "combo" else None

fit = torchlc.solve(X, y, loss="huber", covariates=covariates)
print(f"{n} samples by {p} parts, Huber loss, lam = {fit.lam:.4f}")
print(f"Converged: {bool(fit.converged)}, in {int(fit.n_iter)} iterations, residual {fit.residual:.0e}")
print("\nSelected parts:")
for part in fit.coef.argsort(descending=True).tolist():
    if fit.coef[part]:
        truth = f"  (true {data.coef[part]:+.3f})" if choice == "simulated" else ""
        print(f"  {fit.coef[part]:+.3f}  {data.names[part]}{truth}")
print(f"\nScale: {fit.scale:.3f}")
print(f"Outliers ({int(fit.outliers.sum())}): samples {fit.outliers.nonzero()[:, 0].tolist()}")

# A weight of 0 holds a sample out.
held_out, lam = torch.arange(n) % 4 == 0, fit.lam.clone().requires_grad_()
trained = torchlc.solve(X, y, lam, loss="huber", covariates=covariates, sample_weight=~held_out)
error = (trained.predict(X, covariates) - y)[held_out].square().mean()
error.backward()
print(f"\nHeld-out squared error: {error.item():.3f}; its gradient in lam: {lam.grad:.4f}")
