"""The module that trains through a layer's fits."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_finite
from ..fitting.fit import Fit
from ..losses import Multinomial
from ..nn import LogContrastLayer
from ..nn._predictor import Predictor
from ._bases import LightningModule
from .episodes import Episode, EpisodeDataModule, Samples, read_samples

_LAYER_INPUTS = ("covariates", "sample_weight", "offset")


class BilevelModule(LightningModule):
    """Trains a layer's parameters, and networks in front of it, on the query error of its support fits.

    A batch is ``{"support": samples, "query": samples}``, where samples is a dict with "X" (B, n, p), "y"
    (B, n), and optionally "covariates", "sample_weight", "offset" and whatever the networks read. A row of
    weight 0 may hold anything. Each stage logs its loss,
    and the mean lambda, support size, scale and share of converged fits.

    If the layer has ``on_failure="mask"``, support sets and query samples that are not finite do not count.

    The modules are not hyperparameters, so pass them again to `load_from_checkpoint`.

    Args:
        layer: The layer that fits.
        encoder: Maps "X" of both sets to the layer's input.
        weigher: Maps the support's samples, the dict, to weights (B, n).
        metric: ``metric(prediction, y)``, entry by entry; by default the squared error, or the layer's
            loss where that has no scale.
        prior: Maps the support's "X", "y" and weights to a penalty, which replaces the layer's; see
            `PenaltyPrior`.

    Attributes:
        fitted: The `Fit` of the whole training set, or None. `to_predictor` sets it. If the trainer's
            `EpisodeDataModule` has `same_study`, so do each checkpoint and the end of training. With it, the
            module, `trainer.predict` and `to_onnx` take new samples X (..., p) in place of an episode.
    """

    fitted: Fit | None = None

    def __init__(
        self,
        layer: LogContrastLayer,
        encoder: nn.Module | None = None,
        weigher: nn.Module | None = None,
        metric: Callable[[Tensor, Tensor], Tensor] | None = None,
        learning_rate: float = 0.01,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters("learning_rate")
        self.layer = layer
        self.encoder = encoder or nn.Identity()
        self.weigher = weigher
        self.metric = metric
        self.prior = prior

    def fit_support(self, support: Samples) -> Fit:
        if "scale_groups" in support:
            raise ValueError(
                "scale_groups cannot differ between episodes. Leave it out, or override fit_support."
            )
        support = _without_idle_rows(support)
        data: dict[str, Any] = {key: support[key] for key in _LAYER_INPUTS if key in support}
        if self.weigher is not None:
            data["sample_weight"] = self.weigher(support) * data.get("sample_weight", 1.0)
        X = self.encoder(support["X"])
        loss = self.layer.loss
        if isinstance(loss, Multinomial) and loss.classes is None and _are_probabilities(support["y"], X):
            # The labels' width is the count of classes, of which a support set may lack some.
            data["loss"] = Multinomial(support["y"].shape[-1])
        # Pickles of format 1 have no prior.
        if (prior := getattr(self, "prior", None)) is not None:
            data["penalty"] = prior(X, support["y"], data.get("sample_weight"))
        return self.layer(X, support["y"], **data)

    def to_predictor(self, X: Any = None, y: Any = None, **data: Any) -> nn.Module:
        """A copy of the encoder, and then one model, in standard operators and in evaluation mode.

        The model is fitted here to X (n, p), y (n,) and the other entries of a support set, and is kept as
        `fitted`. Without X and y, it is the one that was kept. The result takes X (..., p), and `covariates`
        and `offset` if the model has them. It returns predictions (...), or (..., K) for K classes.
        """
        if X is not None or y is not None or data:
            if X is None or y is None:
                raise ValueError("X and y go together. Pass both, or neither for the model that was kept.")
            self._keep_fit(read_samples("The training set", {"X": X, "y": y, **data}))
        return Predictor(copy.deepcopy(self.encoder), self._kept()).eval()

    def _keep_fit(self, samples: Samples) -> None:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            with torch.no_grad():
                fit = self.fit_support({key: values[None].to(self.device) for key, values in samples.items()})
        finally:
            for module, is_training in modes.items():
                module.training = is_training
        with torch.inference_mode(False):
            self.fitted = fit[0]._map(torch.clone)

    def _kept(self) -> Fit:
        if self.fitted is None:
            raise RuntimeError(
                "The module keeps no fitted model. Call to_predictor(X, y) with the training set first, or "
                "train with EpisodeDataModule(train, validation) on one study."
            )
        return self.fitted.to(self.device)

    def _fit_training_set(self) -> None:
        source = getattr(self._trainer, "datamodule", None)
        if self.fitted is None and isinstance(source, EpisodeDataModule) and source.same_study:
            self._keep_fit(source._samples("train"))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The step will change the features that it was fitted to.
        self.fitted = None

    def on_train_end(self) -> None:
        self._fit_training_set()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._fit_training_set()
        if self.fitted is not None:
            checkpoint["fitted"] = self.fitted.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.fitted = Fit.from_state_dict(checkpoint["fitted"]) if "fitted" in checkpoint else None

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The predictions for an episode's query; or by `fitted`, for X, (X, ...) or a dict with "X"."""
        if isinstance(batch, Mapping) and "support" in batch:
            return self(batch)[0]
        if isinstance(batch, Mapping):
            features = self.encoder(batch["X"])
            return self._kept().predict(features, batch.get("covariates"), offset=batch.get("offset"))
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def forward(self, episode: Episode | Tensor) -> Any:
        """The predictions (B, m) for the query set, and the support's fit.

        For new samples X (..., p) in place of an episode, the predictions by `fitted`.
        """
        if isinstance(episode, Tensor):
            return self._kept().predict(self.encoder(episode))
        support = episode["support"]
        query = _without_idle_rows(episode["query"])
        loss = self.layer.loss
        if (
            isinstance(loss, Multinomial)
            and loss.classes is None
            and not _are_probabilities(support["y"], support["X"])
        ):
            labels = (support := _without_idle_rows(support))["y"].long()
            count = int(max(labels.max(), query["y"].max() if "y" in query else 1, 1)) + 1
            support = {**support, "y": nn.functional.one_hot(labels, count).double()}
        fit = self.fit_support(support)
        return fit.predict(self.encoder(query["X"]), query.get("covariates"), offset=query.get("offset")), fit

    def _step(self, episode: Episode, stage: str) -> Tensor:
        masks = self.layer.on_failure == "mask"
        if masks:
            (support, is_whole), (query, counts) = map(_without_gaps, (episode["support"], episode["query"]))
            episode = {"support": support, "query": query}
        prediction, fit = self(episode)
        query = _without_idle_rows(episode["query"])
        everyone = prediction.new_ones(prediction.shape[: len(fit.batch_shape) + 1])
        weight = everyone * query.get("sample_weight", 1)
        converged = fit.converged
        if masks:
            converged = converged & is_whole.all(-1)
            weight = weight * (converged[..., None] & counts)
        y = torch.where(_rows(weight > 0, query["y"]), query["y"], 0)
        check_finite("The query's y", y, 'Remove such samples, or give the layer on_failure="mask".')
        loss = self._query_loss(prediction, y, weight) / weight.sum().clamp_min(
            torch.finfo(weight.dtype).tiny
        )
        figures = {
            "loss": loss,
            "lam": fit.lam,
            "support_size": fit._sizes.count_nonzero(-1),
            "scale": fit.scale,
            "converged": converged,
        }
        self.log_dict(
            {f"{stage}/{name}": value.detach().float().mean() for name, value in figures.items()},
            batch_size=fit.batch_shape.numel(),
            sync_dist=stage != "train",
        )
        return loss

    def _query_loss(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """Its weighted sum."""
        loss = self.layer.loss
        y = y if loss._outcome.has_class_axis or loss._outcome.has_times else y.to(prediction.dtype)
        if self.metric is not None:
            return (self.metric(prediction, y) * weight).sum()
        if loss._outcome.is_many:
            return ((prediction - y).square().mean(-1) * weight).sum()
        if loss._couples_samples:
            sizes = weight.sum(-1, keepdim=True)
            shares = (weight + (sizes == 0)) / (weight + (sizes == 0)).sum(-1, keepdim=True)
            return (loss.total(prediction, y, shares) * sizes[..., 0]).sum()
        return (((prediction - y).square() if loss._has_scale else loss.value(prediction, y)) * weight).sum()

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
    lead = samples["y"].shape[:2] if samples["X"].ndim > 2 else samples["y"].shape[:1]
    whole = torch.stack([values.isfinite().reshape(*lead, -1).all(-1) for values in samples.values()]).all(0)
    return {key: values.nan_to_num(1.0, 1.0, 1.0) for key, values in samples.items()}, whole


def _are_probabilities(y: Tensor, X: Tensor) -> bool:
    """Labels are (n,), or (B, n) beside a batch of X."""
    return y.ndim >= min(X.ndim, 3)


def _rows(flags: Tensor, values: Tensor) -> Tensor:
    return flags.reshape(*flags.shape, *[1] * (values.ndim - flags.ndim))


def _without_idle_rows(samples: Samples) -> Samples:
    """Rows of weight 0 become copies of the heaviest row, so that no network sees what they held."""
    if (weight := samples.get("sample_weight")) is None:
        return samples
    heaviest = weight.detach().double().argmax(-1, keepdim=True)
    axis = weight.ndim - 1
    copied = {
        key: torch.where(
            _rows(weight == 0, values), values.take_along_dim(_rows(heaviest, values), axis), values
        )
        for key, values in samples.items()
        if key != "sample_weight" and values.shape[: weight.ndim] == weight.shape
    }
    return {**samples, **copied}
