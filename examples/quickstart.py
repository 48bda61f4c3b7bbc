"""The parts that matter, and the gradient of a held-out error in lambda. Needs no extra."""

import argparse

import torch

import torchlc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", choices=["simulated", "combo", "soil"], default="simulated")
choice = parser.parse_args().data
loaders = {"combo": torchlc.datasets.load_combo, "soil": torchlc.datasets.load_soil}
data = loaders.get(choice, torchlc.datasets.simulate)()
X, y, (n, p) = data.X, data.y, data.X.shape
model = {"loss": "huber", "covariates": data.covariates if choice == "combo" else None}

stable = torchlc.stability_selection(X, y, rule="calibrated", prune=True, names=data.names, **model)
fit = stable.refit().fit
print(f"{n} samples by {p} parts, Huber loss. Converged: {bool(fit.converged)}")
print(f"\n{len(stable.selected)} parts are selected, where noise would give {stable.expected_false:.1f}:")
for part in sorted(stable.selected.tolist(), key=lambda part: -fit.coef[part]):
    truth = f"  (true {data.coef[part]:+.2f})" if choice == "simulated" else ""
    print(
        f"  {fit.coef[part]:+.2f}  {data.names[part]}, in {stable.frequency[part]:.0%} of half-samples{truth}"
    )
print(f"\nScale: {fit.scale:.2f}")
truth = f" (true {data.outliers.nonzero()[:, 0].tolist()})" if choice == "simulated" else ""
print(f"Outliers that normal noise would not give: samples {sorted(fit.suspects.tolist())}{truth}")

# A weight of 0 holds a sample out.
held_out, share = torch.arange(n) % 4 == 0, torch.tensor(0.3, requires_grad=True)
trained = torchlc.solve(X, y, lam_ratio=share, sample_weight=~held_out, **model)
error = (trained.predict(X, model["covariates"]) - y)[held_out].abs().mean()
error.backward()
print(f"\nHeld-out absolute error: {error.item():.2f}; its gradient in lam_ratio: {share.grad:.2f}")
