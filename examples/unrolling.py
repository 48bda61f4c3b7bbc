"""Train an unrolled solver for one table.

Twenty Douglas-Rachford iterations fit many outcomes to one gut table, by matrix products alone. Their step
sizes are trained against exact solutions, and then judged on outcomes that the training did not see.
"""

import matplotlib.pyplot as plt
import torch
from scoring import flags, save

import torchlc

given = flags(__doc__)
torch.manual_seed(0)
X = torchlc.datasets.load_combo().X.float()
LAM = 0.2


def outcomes(count):
    """Each depends on about five genera. Returns them with their exact coefficients."""
    coef = torch.randn(count, X.shape[1]) * (torch.rand(count, X.shape[1]) < 0.06)
    y = coef @ X.T + torch.randn(count, len(X))
    return y, torchlc.solve(X, y, LAM).coef


def error(solver, y, exact):
    return (solver(y)[0] - exact).norm() / exact.norm()


def train(solver, y, exact):
    optimiser = torch.optim.Adam(solver.parameters(), 0.05)
    for _ in range(10 if given.quick else 150):
        optimiser.zero_grad()
        error(solver, y, exact).log().backward()
        optimiser.step()


seen = outcomes(128)
unseen = outcomes(256)
counts = [5, 10] if given.quick else [5, 10, 15, 20, 30]
untrained = []
trained = []
for n_iter in counts:
    solver = torchlc.UnrolledLogContrast(n_iter, LAM).for_table(X)
    untrained.append(error(solver, *unseen).item())
    train(solver, *seen)
    trained.append(error(solver, *unseen).item())
    print(f"{n_iter} iterations: error {untrained[-1]:.2%} untrained, {trained[-1]:.2%} trained")

figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
ax.semilogy(counts, untrained, "o-", label="Untrained")
ax.semilogy(counts, trained, "o-", label="Trained")
ax.set(xlabel="Iterations", ylabel="Relative error of the coefficients")
ax.legend(frameon=False)
save(figure, given, "unrolling")
