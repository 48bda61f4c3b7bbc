"""Training a `PenaltyPrior` through the logistic fit."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count
from ..exceptions import quiet
from ..nn import LogContrastLayer, PenaltyPrior
from ._bases import Trainer
from .bilevel import BilevelModule
from .episodes import Episode, EpisodeDataModule

_WEIGHT_DECAY = 0.05


class _PriorModule(BilevelModule):
    def __init__(self, prior: PenaltyPrior, learning_rate: float) -> None:
        super().__init__(LogContrastLayer(1.0, loss="logistic"), learning_rate=learning_rate, prior=prior)

    def training_step(self, batch: Episode, batch_idx: int) -> Tensor:
        # An empty model is a right answer here, and the range is that of these very studies.
        with quiet():
            return super().training_step(batch, batch_idx)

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
    seed: int = 0,
) -> PenaltyPrior:
    """Train a copy of `prior`, or a new one. Each step fits 80% of one study, and scores the rest.

    Args:
        studies: Dicts of log-ratios "X" (n, p) and labels "y" (n,), 0 or 1. Their sizes may differ.
    """
    check_count("steps", steps)
    episodes = EpisodeDataModule(
        studies, n_support=0.8, stratify=True, n_episodes=steps, batch_size=1, seed=seed
    )
    prior = PenaltyPrior() if prior is None else copy.deepcopy(prior)
    prior.calibrate(
        (study.samples["X"][study.rows], study.samples["y"][study.rows])
        for study in episodes.studies["train"]
    )
    silent: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        max_steps=steps, accelerator="cpu", gradient_clip_val=1.0, limit_val_batches=0, **silent
    )
    trainer.fit(_PriorModule(prior, learning_rate), episodes)
    return prior
