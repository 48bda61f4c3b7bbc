"""Training a `PenaltyPrior` through the logistic fit."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from .._support.checks import check_count
from ..exceptions import quiet
from ..nn import LogContrastLayer, PenaltyPrior
from .bilevel import BilevelModule
from .episodes import Episode, EpisodeDataModule

# A part counts half towards the smooth size of a model where one sd of it moves the log-odds by this much.
_SMALL_EFFECT = 0.03
_WEIGHT_DECAY = 0.05


class _PriorModule(BilevelModule):
    """The query's loss, plus a price on the share of parts that rises while it is above `max_share`."""

    def __init__(self, prior: PenaltyPrior, learning_rate: float, max_share: float | None) -> None:
        super().__init__(LogContrastLayer(1.0, loss="logistic"), learning_rate=learning_rate, prior=prior)
        self.max_share, self.price = max_share, 0.5

    def training_step(self, batch: Episode, batch_idx: int) -> Tensor:
        with quiet():
            prediction, fit = self(batch)
        query = batch["query"]
        weight = torch.ones_like(prediction) * query.get("sample_weight", 1)
        loss = self._query_loss(prediction, query["y"], weight, fit.kind) / weight.sum()
        if self.max_share is None:
            return loss
        excess = float((fit.coef != 0).double().mean()) / self.max_share - 1
        self.price = min(max(self.price * math.exp(0.02 * min(excess, 5)), 1e-2), 1e2)
        effects = fit.coef.abs() * batch["support"]["X"].std(-2)
        return loss + self.price * (effects / (effects + _SMALL_EFFECT)).mean()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.AdamW(
            self.parameters(), self.hparams["learning_rate"], weight_decay=_WEIGHT_DECAY
        )
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def train_prior(
    studies: Sequence[Mapping[str, Any]],
    prior: PenaltyPrior | None = None,
    *,
    steps: int = 600,
    learning_rate: float = 0.03,
    max_share: float | None = None,
    seed: int = 0,
) -> PenaltyPrior:
    """Train a copy of `prior`, or a new one. Each step fits 80% of one study, and scores the rest.

    Args:
        studies: Dicts of log-ratios "X" (n, p) and labels "y" (n,), 0 or 1. Their sizes may differ.
        max_share: For a sparse prior, the mean share of parts to aim for.
    """
    check_count("steps", steps)
    if max_share is not None and not 0 < max_share < 1:
        raise ValueError(f"max_share must lie between 0 and 1, such as 0.02, not {max_share!r}.")
    episodes = EpisodeDataModule(
        studies, n_support=0.8, stratify=True, n_episodes=steps, batch_size=1, seed=seed
    )
    prior = PenaltyPrior(is_sparse=max_share is not None) if prior is None else copy.deepcopy(prior)
    prior.calibrate(
        (study.samples["X"][study.rows], study.samples["y"][study.rows])
        for study in episodes.studies["train"]
    )
    silent: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(
        max_steps=steps, accelerator="cpu", gradient_clip_val=1.0, limit_val_batches=0, **silent
    )
    trainer.fit(_PriorModule(prior, learning_rate, max_share), episodes)
    return prior
