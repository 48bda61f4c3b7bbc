"""Bilevel training with PyTorch Lightning: the layer fits a support set, and a query set scores it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from ._support.checks import as_float, check_count, check_finite
from ._support.frames import align_rows, row_names
from ._support.optional import require
from .fitting.fit import Fit
from .nn import LogContrastLayer

if TYPE_CHECKING:
    import pytorch_lightning as pl
else:
    pl = require("pytorch_lightning", "torchlc.lightning")

__all__ = ["BilevelModule", "EpisodeDataModule"]

Samples = Mapping[str, Tensor]
Episode = Mapping[str, Samples]
_LAYER_INPUTS = ("covariates", "sample_weight")


class BilevelModule(pl.LightningModule):
    """Trains a layer's parameters, and networks in front of it, on the query error of its support fits.

    A batch is ``{"support": samples, "query": samples}``, where samples is a dict with "X" (B, n, p), "y"
    (B, n), and optionally "covariates", "sample_weight" and whatever the networks read. Each stage logs
    its loss, and the mean lambda, support size, scale and share of converged fits.

    If the layer has ``on_failure="mask"``, support sets and query samples that are not finite do not count.

    The modules are not hyperparameters, so pass them again to `load_from_checkpoint`.

    Args:
        layer: The layer that fits.
        encoder: Maps "X" of both sets to the layer's input.
        weigher: Maps the support's samples, the dict, to weights (B, n).
        metric: ``metric(prediction, y)``, entry by entry; by default the squared error, or a
            classifier's loss.
    """

    def __init__(
        self,
        layer: LogContrastLayer,
        encoder: nn.Module | None = None,
        weigher: nn.Module | None = None,
        metric: Callable[[Tensor, Tensor], Tensor] | None = None,
        learning_rate: float = 0.01,
    ) -> None:
        super().__init__()
        self.save_hyperparameters("learning_rate")
        self.layer, self.encoder, self.weigher, self.metric = layer, encoder or nn.Identity(), weigher, metric

    def fit_support(self, support: Samples) -> Fit:
        if "scale_groups" in support:
            raise ValueError(
                "scale_groups cannot differ between episodes. Leave it out, or override fit_support."
            )
        data = {key: support[key] for key in _LAYER_INPUTS if key in support}
        if self.weigher is not None:
            data["sample_weight"] = self.weigher(support) * data.get("sample_weight", 1.0)
        return self.layer(self.encoder(support["X"]), support["y"], **data)

    def forward(self, episode: Episode) -> tuple[Tensor, Fit]:
        """The predictions (B, m) for the query set, and the support's fit."""
        fit, query = self.fit_support(episode["support"]), episode["query"]
        return fit.predict(self.encoder(query["X"]), query.get("covariates")), fit

    def _step(self, episode: Episode, stage: str) -> Tensor:
        masks = self.layer.on_failure == "mask"
        if masks:
            (support, is_whole), (query, counts) = map(_without_gaps, (episode["support"], episode["query"]))
            episode = {"support": support, "query": query}
        (prediction, fit), query = self(episode), episode["query"]
        weight, converged = query.get("sample_weight", torch.ones_like(prediction)), fit.converged
        if masks:
            converged = converged & is_whole.all(-1)
            weight = weight * (converged[..., None] & counts)
        y = torch.where(weight > 0, query["y"], 0.0)
        check_finite("The query's y", y, 'Remove such samples, or give the layer on_failure="mask".')
        if self.metric is not None:
            errors = self.metric(prediction, y)
        else:
            errors = (
                (prediction - y).square()
                if fit.kind == "regression"
                else self.layer.loss.value(prediction, y)
            )
        loss = (errors * weight).sum() / weight.sum().clamp_min(torch.finfo(weight.dtype).tiny)
        figures = {
            "loss": loss,
            "lam": fit.lam,
            "support_size": fit.coef.count_nonzero(-1),
            "scale": fit.scale,
            "converged": converged,
        }
        self.log_dict(
            {f"{stage}/{name}": value.detach().float().mean() for name, value in figures.items()},
            batch_size=fit.batch_shape.numel(),
            sync_dist=stage != "train",
        )
        return loss

    def training_step(self, batch: Episode, batch_idx: int) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Episode, batch_idx: int) -> Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Episode, batch_idx: int) -> Tensor:
        return self._step(batch, "test")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.hparams["learning_rate"])


def _without_gaps(samples: Samples) -> tuple[Samples, Tensor]:
    """The samples with 1 for what is not finite, which would reach the networks' gradients as NaN even at
    a weight of 0; and which samples (B, n) were whole."""
    lead = samples["y"].shape
    whole = torch.stack([values.isfinite().reshape(*lead, -1).all(-1) for values in samples.values()]).all(0)
    return {key: values.nan_to_num(1.0, 1.0, 1.0) for key, values in samples.items()}, whole


class _Episodes(Dataset[Episode]):
    """Episode i depends on the seed and on i alone, so a resumed run sees what a whole run would."""

    def __init__(
        self, samples: Samples, n_support: int, n_query: int, count: int, seed: tuple[int, ...]
    ) -> None:
        self.samples, self.n_support, self.n_query, self.count, self.seed = (
            samples,
            n_support,
            n_query,
            count,
            seed,
        )

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Episode:
        rng, y = np.random.default_rng((*self.seed, index)), self.samples["y"]
        study = int(rng.integers(len(y)))
        order = torch.from_numpy(rng.permutation(y.shape[1]))
        support, query = order[: self.n_support + self.n_query].split([self.n_support, self.n_query])
        sets = {"support": support, "query": query}
        return {
            name: {key: values[study, rows] for key, values in self.samples.items()}
            for name, rows in sets.items()
        }


class EpisodeDataModule(pl.LightningDataModule):
    """Random splits of studies into disjoint support and query sets.

    Args:
        train: A dict of one study's samples, "X" (n, p) and "y" (n,) among them; or of S studies of
            equal size, (S, n, p) and (S, n). Other entries are split alike.
        validation: The same for validation; likewise `test`.
        n_support: The support set's size; by default half of the samples.
        n_query: The query set's size; by default the rest.
        n_episodes: The episodes in an epoch. Every epoch has the same ones, unless the trainer has
            ``reload_dataloaders_every_n_epochs=1``.
    """

    def __init__(
        self,
        train: Mapping[str, Any],
        validation: Mapping[str, Any] | None = None,
        test: Mapping[str, Any] | None = None,
        *,
        n_support: int | None = None,
        n_query: int | None = None,
        n_episodes: int = 512,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("n_episodes", n_episodes)
        check_count("batch_size", batch_size)
        given = {"train": train, "validation": validation, "test": test}
        self.sets = {
            name: _as_studies(name, samples) for name, samples in given.items() if samples is not None
        }
        n = min(samples["y"].shape[1] for samples in self.sets.values())
        self.n_support = n // 2 if n_support is None else n_support
        self.n_query = n - self.n_support if n_query is None else n_query
        if min(self.n_support, self.n_query) < 1 or self.n_support + self.n_query > n:
            raise ValueError(
                f"n_support={self.n_support} and n_query={self.n_query} must be positive, "
                f"and fit in {n} samples."
            )
        self.n_episodes, self.batch_size, self.seed = n_episodes, batch_size, seed

    def _loader(self, name: str, stream: int) -> Any:
        if name not in self.sets:
            return []
        episodes = _Episodes(
            self.sets[name], self.n_support, self.n_query, self.n_episodes, (self.seed, stream)
        )
        return DataLoader(episodes, self.batch_size)

    def train_dataloader(self) -> Any:
        is_renewed = getattr(self.trainer, "reload_dataloaders_every_n_epochs", 0)
        return self._loader("train", 2 + (self.trainer.current_epoch if self.trainer and is_renewed else 0))

    def val_dataloader(self) -> Any:
        return self._loader("validation", 0)

    def test_dataloader(self) -> Any:
        return self._loader("test", 1)


def _as_studies(name: str, samples: Mapping[str, Any]) -> Samples:
    if not isinstance(samples, Mapping) or not {"X", "y"} <= samples.keys():
        raise TypeError(f'{name} must be a dict with the entries "X" and "y".')
    ids = row_names(samples["X"])
    tensors = {
        key: as_float(f"{name}[{key!r}]", align_rows(key, values, ids)) for key, values in samples.items()
    }
    lead = tensors["y"].shape
    for key, values in tensors.items():
        if len(lead) not in (1, 2) or values.shape[: len(lead)] != lead:
            raise ValueError(
                f"{name}[{key!r}] must begin with y's shape, (n,) or (S, n), "
                f"but has {tuple(values.shape)} beside {tuple(lead)}."
            )
    return {key: values[None] if len(lead) == 1 else values for key, values in tensors.items()}
