"""Measures of held-out performance. Each is handled as an error: a score s counts as 1 - s."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice
from .study import Study

Metric = Callable[[Tensor, Tensor], Tensor]
_SCORES = ("auc", "balanced-accuracy", "r2")


@dataclass(frozen=True)
class Measure:
    """Either `of_each` sample, (prediction, y), or `of_fold`, (prediction (..., n), y, weight) to (...)."""

    name: str
    is_score: bool
    of_each: Metric | None = None
    of_fold: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None


def auc(score: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The weighted share of pairs in which class 1 has the higher score (..., n). Ties count half."""
    ordered, order = score.sort(-1)
    mass_below = torch.nn.functional.pad((weight * (1 - y))[order].cumsum(-1), (1, 0))
    sides = [torch.searchsorted(ordered, score.contiguous(), right=side) for side in (False, True)]
    beaten = (mass_below.gather(-1, sides[0]) + mass_below.gather(-1, sides[1])) / 2
    return beaten @ (weight * y) / ((weight @ y) * (weight @ (1 - y)))


def choose_measure(study: Study, metric: Any) -> Measure:
    origin = metric.func if isinstance(metric, partial) else metric
    if getattr(origin, "__module__", "").startswith("sklearn."):
        return _from_sklearn(study, metric, origin)
    if callable(metric):
        return Measure(getattr(metric, "__name__", "error"), False, metric)
    own = ["loss"] if study.loss._has_value else []
    metric = metric or ("loss" if own else "mse")
    others = (
        ["misclassification", "auc", "balanced-accuracy"] if study.is_classification else ["mse", "mae", "r2"]
    )
    check_choice("metric", metric, own + others)
    if metric == "auc":
        return Measure(metric, True, of_fold=lambda *given: 1 - auc(*given))
    mean = study.weight @ study.y
    variance = study.weight @ (study.y - mean).square()
    if metric == "r2" and (study.y[study.weight > 0].diff() == 0).all():
        raise ValueError('y is constant, so it has no R². Pass metric="mse".')

    def is_wrong(prediction: Tensor, y: Tensor) -> Tensor:
        return ((prediction > 0) != (y > 0)).to(y.dtype)

    errors: dict[str, Metric] = {
        "loss": study.loss.value,
        "mse": lambda prediction, y: (prediction - y).square(),
        "mae": lambda prediction, y: (prediction - y).abs(),
        "r2": lambda prediction, y: (prediction - y).square() / variance,
        "misclassification": is_wrong,
        "balanced-accuracy": lambda prediction, y: (
            is_wrong(prediction, y) / (2 * torch.where(y > 0, mean, 1 - mean))
        ),
    }
    return Measure(metric, metric in _SCORES, errors[metric])


def _from_sklearn(study: Study, metric: Any, origin: Any) -> Measure:
    """scikit-learn's functions take the truth first, and say by their names what they want and give."""
    if not inspect.isfunction(origin):
        raise TypeError("metric is a scikit-learn scorer. Pass the function itself, such as roc_auc_score.")
    name, parameters = origin.__name__, list(inspect.signature(origin).parameters)
    is_score = name.endswith(("_score", "corrcoef"))
    wants_probabilities = "log_loss" in name or "brier" in name
    if (wants_probabilities and study.loss._kind != "logistic") or (
        parameters[1] == "y_score" and not study.is_classification
    ):
        raise ValueError(f'metric {name} does not suit this loss. Pass loss="logistic", or another metric.')
    wants_labels = study.is_classification and parameters[1] not in ("y_score", "pred_decision")

    def of_fold(prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        if wants_probabilities or wants_labels:
            prediction = prediction.sigmoid() if wants_probabilities else (prediction > 0).to(y.dtype)
        options = {"sample_weight": weight.cpu().numpy()} if "sample_weight" in parameters else {}
        rows = prediction.detach().reshape(-1, len(y)).cpu().numpy()
        values = y.new_tensor([float(metric(y.cpu().numpy(), row, **options)) for row in rows])
        return (1 - values if is_score else values).view(prediction.shape[:-1])

    return Measure(name, is_score, of_fold=of_fold)
