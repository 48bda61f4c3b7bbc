"""Bilevel training with PyTorch Lightning: the layer fits a support set, and a query set scores it."""

from .bilevel import BilevelModule
from .episodes import EpisodeDataModule
from .priors import train_prior

__all__ = ["BilevelModule", "EpisodeDataModule", "train_prior"]
