"""Train a network through the layer, with Lightning, to down-weight unreliable samples.

Each sample has three quality readings, and a mixture of two of them sets its noise. The network is never
told the noise: it learns only from how well the weighted fit predicts other samples.
"""

import logging
import warnings

import numpy as np
import pytorch_lightning as pl
import torch
from scoring import flags, score
from torch import nn

import torchlc
from torchlc.lightning import BilevelModule, EpisodeDataModule

given = flags(__doc__, seeds=4)
N_SUPPORT, N, P = 50, 100, 30


class Weigher(nn.Module):
    def __init__(self, detached):
        super().__init__()
        self.detached, self.network = detached, nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, support):
        weights = self.network(support["quality"])[..., 0].sigmoid()
        return weights.detach() if self.detached else weights


def studies(rng, count):
    seeds = rng.integers(2**31, size=count)
    drawn = [torchlc.datasets.simulate(N, P, noise=0, seed=seed) for seed in seeds]
    X, truth = torch.stack([study.X for study in drawn]), torch.stack([study.y for study in drawn])
    quality = torch.from_numpy(rng.normal(size=(count, N, 3)))
    noise = 0.4 + 3 * (4 * (quality[..., 0] - quality[..., 1]) - 3).sigmoid()
    return {"X": X, "y": truth + noise * torch.from_numpy(rng.normal(size=(count, N))), "quality": quality}


def train(past, seed, detached):
    torch.manual_seed(seed)
    layer = torchlc.LogContrastLayer(0.25, learn_lam=True)
    module = BilevelModule(layer, weigher=Weigher(detached), learning_rate=0.03).double()
    episodes = EpisodeDataModule(
        past, n_support=N_SUPPORT, n_episodes=64 if given.quick else 3200, batch_size=32
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    pl.Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(module, episodes)
    return module


def run(seed):
    rng = np.random.default_rng(seed)
    past, new = studies(rng, 100), studies(rng, 200)
    support = {key: values[:, :N_SUPPORT] for key, values in new.items()}
    trained, detached = train(past, seed, False), train(past, seed, True)
    with torch.no_grad():
        fits = {
            "Plain fit at λ₀": torchlc.solve(support["X"], support["y"]),
            "Plain Huber fit at λ₀": torchlc.solve(support["X"], support["y"], loss="huber"),
            "Network detached, λ learned": detached.fit_support(support),
            "Network trained through the layer": trained.fit_support(support),
        }
    X, y = new["X"][:, N_SUPPORT:], new["y"][:, N_SUPPORT:]
    return {name: (fit.predict(X) - y).square().mean().item() for name, fit in fits.items()}


logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="pytorch_lightning")
score("New studies", run, given.seeds)
