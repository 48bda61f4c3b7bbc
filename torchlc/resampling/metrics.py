"""Choosing a measure of held-out performance. Each is handled as an error: a score s counts as 1 - s."""

import inspect
from functools import partial
from typing import Any

from torch import Tensor

from .._support.checks import check_choice
from ..losses.blocks import has_value
from ..outcomes.scores import Measure
from .response import Response
from .study import Study


def choose_measure(study: Study, metric: Any, response: Response | None = None) -> Measure:
    """For the study's samples, or for those of `response`."""
    y, weight, exposure = response or study.response
    origin = metric.func if isinstance(metric, partial) else metric
    if getattr(origin, "__module__", "").startswith("sklearn."):
        return _from_sklearn(study, metric, origin)
    if callable(metric):
        return Measure(getattr(metric, "__name__", "error"), False, metric)
    own = ["loss"] if has_value(study.loss) else []
    metric = metric or ("loss" if own else "mse")
    check_choice("metric", metric, [*own, *study.outcome.metrics])
    if metric in ("loss", "deviance") and study.loss._couples_samples:
        return Measure(metric, False, of_split=partial(_grouped_loss, study, 1 + (metric == "deviance")))
    if metric == "loss":
        return Measure(metric, False, study.loss.value)
    return study.outcome._measure(metric, y, weight, exposure)


def _grouped_loss(study: Study, factor: int, prediction: Tensor, y: Tensor, train: Tensor) -> Tensor:
    """The loss of all samples less that of the training samples (Verweij and van Houwelingen 1993)."""
    size = train.sum(-1, keepdim=True)
    whole, trained = (study.loss.total(prediction, y, weight) for weight in (study.weight, train / size))
    return factor * (whole - size[..., 0] * trained)


def _from_sklearn(study: Study, metric: Any, origin: Any) -> Measure:
    """scikit-learn's functions take the truth first, and say by their names what they want and give."""
    if not inspect.isfunction(origin):
        raise TypeError("metric is a scikit-learn scorer. Pass the function itself, such as roc_auc_score.")
    name = origin.__name__
    parameters = list(inspect.signature(origin).parameters)
    outcome = study.outcome
    is_score = name.endswith(("_score", "corrcoef"))
    wants = "scores" if parameters[1] in ("y_score", "pred_decision") else "values"
    wants = "probabilities" if "log_loss" in name or "brier" in name else wants
    if outcome._for_sklearn(study.y if outcome.has_class_axis else study.weight, study.y, wants) is None:
        raise ValueError(f'metric {name} does not suit this loss. Pass loss="logistic", or another metric.')

    def of_fold(prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        lead = prediction.shape[: -1 - outcome.has_class_axis]
        options: dict[str, Any] = {}
        if "sample_weight" in parameters:
            options["sample_weight"] = weight.cpu().numpy()
        if "labels" in parameters and outcome.has_class_axis and wants != "values":
            options["labels"] = list(range(y.shape[1]))
        prediction, truth = outcome._for_sklearn(prediction, y, wants) or (prediction, y)
        rows = prediction.detach().reshape(-1, *prediction.shape[len(lead) :]).cpu().numpy()
        values = y.new_tensor([float(metric(truth.cpu().numpy(), row, **options)) for row in rows])
        return (1 - values if is_score else values).view(lead)

    return Measure(name, is_score, of_fold=of_fold)
