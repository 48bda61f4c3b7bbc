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
_SCORES = ("auc", "balanced-accuracy", "r2", "c-index")
_OF_CLASSES = ("misclassification", "auc", "balanced-accuracy")
_CHOICES = {
    "regression": ("mse", "mae", "r2"),
    "poisson": ("deviance", "mse", "mae", "r2"),
    "cox": ("deviance", "c-index"),
}
_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Measure:
    """One of: `of_each` sample, from (prediction, y); `of_fold`, from (prediction, y, weight) of its samples;
    or `of_split`, a fold's share of the error, from (prediction, y, training weights) of all samples."""

    name: str
    is_score: bool
    of_each: Metric | None = None
    of_fold: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    of_split: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None


def auc(score: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The weighted share of pairs in which class 1 has the higher score (..., n). Ties count half.

    For logits (..., n, K) and y (n, K), it is the mean over the classes of each against the rest.
    """
    if y.ndim == 2:
        shares, labels = score.log_softmax(-1), y.argmax(-1)
        found = [auc(shares[..., k], (labels == k).to(y.dtype), weight) for k in labels[weight > 0].unique()]
        return torch.stack(found).mean(0)
    ordered, order = score.contiguous().sort(-1)
    mass_below = torch.nn.functional.pad((weight * (1 - y))[order].cumsum(-1), (1, 0))
    sides = [torch.searchsorted(ordered, score.contiguous(), right=side) for side in (False, True)]
    beaten = (mass_below.gather(-1, sides[0]) + mass_below.gather(-1, sides[1])) / 2
    return beaten @ (weight * y) / ((weight @ y) * (weight @ (1 - y)))


def c_index(risk: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Harrell's C for risk scores (..., n): the weighted share of the pairs of an event and a row that
    outlasts it in its risk set, in which the event has the higher score. Ties count half."""
    time, event, *others = y.unbind(-1)
    won, total = torch.zeros_like(risk[..., 0]), weight.new_zeros(())
    for rows in event.nonzero()[:, 0].split(max(1, _PAIRS_AT_ONCE // risk.numel())):
        at = time[rows, None]
        pairs = ((time > at) | ((time == at) & (event == 0))) * weight * weight[rows, None]
        if others:
            pairs = pairs * (others[0] == others[0][rows, None])
        if others[1:]:
            pairs = pairs * (others[1] < at)
        won = won + ((risk[..., rows, None] - risk[..., None, :]).sign() * pairs).sum((-2, -1))
        total = total + pairs.sum()
    return (1 + won / total) / 2


def choose_measure(study: Study, metric: Any) -> Measure:
    origin = metric.func if isinstance(metric, partial) else metric
    if getattr(origin, "__module__", "").startswith("sklearn."):
        return _from_sklearn(study, metric, origin)
    if callable(metric):
        return Measure(getattr(metric, "__name__", "error"), False, partial(_for_user, study, metric))
    own = ["loss"] if study.loss._has_value else []
    metric = metric or ("loss" if own else "mse")
    check_choice("metric", metric, [*own, *_CHOICES.get(study.kind, _OF_CLASSES)])
    if metric in ("auc", "c-index"):
        score = auc if metric == "auc" else c_index
        return Measure(metric, True, of_fold=lambda *given: 1 - score(*given))
    if metric in ("loss", "deviance") and study.loss._couples_samples:
        return Measure(metric, False, of_split=partial(_grouped_loss, study, 1 + (metric == "deviance")))
    if metric == "loss":
        return Measure(metric, False, study.loss._each_loss)
    errors = _class_errors(study, metric) if study.is_classification else _numeric_errors(study, metric)
    return Measure(metric, metric in _SCORES, errors)


def _for_user(study: Study, metric: Metric, prediction: Tensor, y: Tensor) -> Tensor:
    return metric(prediction + y[..., 1], y[..., 0]) if study.kind == "poisson" else metric(prediction, y)


def _grouped_loss(study: Study, factor: int, prediction: Tensor, y: Tensor, train: Tensor) -> Tensor:
    """The loss of all samples less that of the training samples (Verweij and van Houwelingen 1993)."""
    size = train.sum(-1, keepdim=True)
    whole, trained = (study.loss.total(prediction, y, weight) for weight in (study.weight, train / size))
    return factor * (whole - size[..., 0] * trained)


def _class_errors(study: Study, metric: str) -> Metric:
    labels = study.classes
    assert labels is not None
    shares = study.weight.new_zeros(int(labels.max()) + 1).index_add(0, labels, study.weight)
    cost = (
        1.0
        if metric == "misclassification"
        else 1 / (shares.count_nonzero() * shares[labels]).clamp_min(1e-300)
    )
    return lambda prediction, y: (predicted_classes(prediction, y) != labels).to(y.dtype) * cost


def predicted_classes(prediction: Tensor, y: Tensor) -> Tensor:
    return prediction.argmax(-1) if y.ndim == 2 else (prediction > 0).long()


def _numeric_errors(study: Study, metric: str) -> Metric:
    """For counts the errors are those of the expected count, and R² is the share of deviance explained."""
    is_count, weight = study.kind == "poisson", study.weight

    def error(prediction: Tensor, y: Tensor) -> Tensor:
        if is_count:
            logs, y = prediction + y[..., 1], y[..., 0]
            prediction = logs.exp()
            if metric in ("deviance", "r2"):
                return 2 * (torch.xlogy(y, y) - y * logs - y + prediction)
        return (prediction - y).abs() if metric == "mae" else (prediction - y).square()

    if metric != "r2":
        return error
    constant = study.loss._units(study.y[None], weight[None], True)[0][0] if is_count else weight @ study.y
    if (study.y[weight > 0].diff(dim=0) == 0).all():
        raise ValueError('y is constant, so it has no R². Pass metric="mse".')
    variance = weight @ error(constant, study.y)
    return lambda prediction, y: error(prediction, y) / variance


def _from_sklearn(study: Study, metric: Any, origin: Any) -> Measure:
    """scikit-learn's functions take the truth first, and say by their names what they want and give."""
    if not inspect.isfunction(origin):
        raise TypeError("metric is a scikit-learn scorer. Pass the function itself, such as roc_auc_score.")
    name, parameters = origin.__name__, list(inspect.signature(origin).parameters)
    is_score = name.endswith(("_score", "corrcoef"))
    wants_probabilities = "log_loss" in name or "brier" in name
    wants_scores = parameters[1] in ("y_score", "pred_decision")
    has_probabilities = study.kind in ("logistic", "multinomial")
    if (
        (wants_probabilities and not has_probabilities)
        or (wants_scores and not study.is_classification)
        or study.kind == "cox"
    ):
        raise ValueError(f'metric {name} does not suit this loss. Pass loss="logistic", or another metric.')

    def of_fold(prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        lead, truth = prediction.shape[: -1 - (study.kind == "multinomial")], y
        options: dict[str, Any] = (
            {"sample_weight": weight.cpu().numpy()} if "sample_weight" in parameters else {}
        )
        if study.kind == "poisson":
            prediction, truth = (prediction + y[:, 1]).exp(), y[:, 0]
        elif study.is_classification and not (wants_scores or wants_probabilities):
            prediction = predicted_classes(prediction, y)
        elif study.kind == "multinomial":
            prediction = prediction.softmax(-1)
            options |= {"labels": list(range(y.shape[1]))} if "labels" in parameters else {}
        elif wants_probabilities:
            prediction = prediction.sigmoid()
        truth = y.argmax(-1) if study.kind == "multinomial" else truth
        rows = prediction.detach().reshape(-1, *prediction.shape[len(lead) :]).cpu().numpy()
        values = y.new_tensor([float(metric(truth.cpu().numpy(), row, **options)) for row in rows])
        return (1 - values if is_score else values).view(lead)

    return Measure(name, is_score, of_fold=of_fold)
