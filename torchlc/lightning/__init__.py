"""Bilevel training with PyTorch Lightning: the layer fits a support set, and a query set scores it."""

from .._support.optional import require

require("pytorch_lightning", "torchlc.lightning")

from .bilevel import BilevelModule  # noqa: E402
from .episodes import EpisodeDataModule  # noqa: E402
from .priors import train_prior  # noqa: E402

__all__ = ["BilevelModule", "EpisodeDataModule", "train_prior"]
