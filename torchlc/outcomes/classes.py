"""Outcomes that are classes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import plain, reject
from .._support.frames import listing
from ..exceptions import DataWarning, is_quiet, warn
from ..prox._scalar import nonzero_or_one
from .base import Outcome, Reader, Refusal
from .labels import SUM_TOLERANCE, read_classes
from .pictures import Predictions, roc_curves, scores_by_class
from .scores import Measure, auc, weighted_mean


class TwoClasses(Outcome):
    """Labels 0 and 1, with a score that is positive for class 1."""

    kind = "hinge"
    metrics = ("misclassification", "auc", "balanced-accuracy")
    usual_metric = "auc"
    link_name = mean_name = "score"
    model_name = "large-margin"
    caption = "The ROC curve. The diagonal is chance."
    is_classification = True

    def strata(self, y: Tensor) -> Tensor:
        return y.long()

    def _predicted_classes(self, prediction: Tensor) -> Tensor:
        return (prediction > 0).long()

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        counted = weight > 0
        is_one = y == 1
        is_other = counted & (y != is_one)
        alone = (counted & is_one).any(-1) ^ (counted & ~is_one).any(-1)
        if plain(is_other.any(-1) | alone).any():
            remedy = "Code the two classes as 0 and 1; for -1 and 1, pass y > 0."
            reject(
                "y", plain(y.expand_as(is_other)), plain(is_other), "has a label other than 0 and 1", remedy
            )
            refuse(alone, "y has a single class{}. Classification needs samples of both.")
        return is_one.to(y.dtype)

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        if metric == "auc":
            return Measure(metric, True, of_fold=lambda *given: 1 - auc(*given))
        labels = self.strata(y)
        is_balanced = metric == "balanced-accuracy"
        shares = weight.new_zeros(int(labels.max()) + 1).index_add(0, labels, weight)
        cost = 1 / (shares.count_nonzero() * shares[labels]).clamp_min(1e-300) if is_balanced else 1.0

        def error(prediction: Tensor, y: Tensor) -> Tensor:
            return (self._predicted_classes(prediction) != labels).to(y.dtype) * cost

        return Measure(metric, is_balanced, error)

    def draw(self, ax: Any, found: Predictions) -> None:
        roc_curves(ax, [(found.observed > 0, found.predicted, "")])
        names = list(map(str, found.levels or ("Class 0", "Class 1")))
        scores_by_class(ax, found.observed > 0, found.predicted, names)

    def direction(self, slope: Tensor, target: str, classes: Sequence[str] | None) -> str:
        return f"higher where {target} is {(classes or '01')[int(slope > 0)]}"

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        ones = (weight * y).sum(-1, keepdim=True)
        zeros = (weight * (1 - y)).sum(-1, keepdim=True)
        balanced = weight / nonzero_or_one(torch.where(y == 1, ones, zeros))
        return balanced / balanced.sum(-1, keepdim=True)

    def _scorable(self, y: Tensor, test: Tensor) -> tuple[Tensor, str]:
        labels = self.strata(y)
        members = labels[:, None] == torch.arange(int(labels.max()) + 1, device=labels.device)
        return (test @ members.double()).count_nonzero(-1) > 1, "both classes"

    def _for_sklearn(self, prediction: Tensor, y: Tensor, wants: str) -> tuple[Tensor, Tensor] | None:
        if wants == "probabilities":
            return (self.mean(prediction), y) if self.has_probabilities else None
        return (prediction if wants == "scores" else self._predicted_classes(prediction)), y

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
        is_right = self._predicted_classes(prediction) == self.strata(y)
        return {
            "accuracy": weighted_mean(is_right.double(), weight),
            "auc": float(auc(prediction, y, weight)),
        }

    def _figures_line(self, figures: Mapping[str, Any]) -> str:
        area = "" if math.isnan(figures["auc"]) else f", AUC {figures['auc']:.3f}"
        return f"In-sample accuracy {figures['accuracy']:.3f}{area}"

    def _observed_columns(self, y: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        return {"observed": [classes[code] if classes else code for code in self.strata(y).tolist()]}

    def _effect_meaning(self, target: str, classes: Sequence[str] | None) -> str:
        controls, cases = classes or "01"
        return f"the natural log of the fold change from {controls} to {cases}"

    def _axis(
        self, y: Tensor, target: str, classes: Sequence[str] | None
    ) -> tuple[Tensor, list[str] | None, str]:
        return self.strata(y), list(classes or "01"), target


class ProbableClasses(TwoClasses):
    """Labels 0 and 1, with the log-odds of class 1."""

    kind = model_name = "logistic"
    link_name = "log-odds"
    mean_name = "probability"
    has_probabilities = True

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.sigmoid()

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (prediction.sigmoid() * (-prediction).sigmoid()).clamp_min(1e-12), y - prediction.sigmoid()

    def _columns(self, prediction: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        logits = prediction if self.has_class_axis else prediction[:, None] * prediction.new_tensor([0, 1])
        names = classes or [str(code) for code in range(logits.shape[1])]
        shares = zip(names, logits.softmax(1).numpy().T, strict=True)
        likeliest = [names[code] for code in logits.argmax(1).tolist()]
        return {"class": likeliest} | {f"probability of {name}": share for name, share in shares}


class ManyClasses(ProbableClasses):
    """K classes as probabilities (n, K), with a logit for each."""

    kind = "multinomial"
    model_name = "multinomial logistic"
    caption = "The ROC curve of each class against the rest. The diagonal is chance."
    has_class_axis = True
    _y_dims = 2

    def __init__(self, classes: int | list[Any] | None = None) -> None:
        """`classes` is K or their names, if the loss was told."""
        self.classes = classes

    def _read(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        return read_classes(y, self.classes, read)

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        total = y.sum(-1)
        count = y.shape[-1]
        is_odd = (y.amin(-1) < 0) | ((total - 1).abs() > SUM_TOLERANCE)
        if plain(is_bad := is_odd & (weight > 0)).any():
            is_label = plain(y.amax(-1) < 0).any()
            shown = plain((-y[..., 0] - 1 if is_label else total).expand_as(is_bad))
            cause = "has a label, here without its sign," if is_label else "has probabilities with the sum"
            remedy = f"Pass labels from 0 to {count - 1} or those in classes, or probabilities that sum to 1."
            reject("y", shown, plain(is_bad), cause, remedy)
        y = torch.where(is_odd.unsqueeze(-1), 1 / count, y / nonzero_or_one(total).unsqueeze(-1))
        is_present = class_weights(y, weight) > 0
        refuse(is_present.sum(-1) < 2, "y has a single class{}. Classification needs samples of two.")
        if not is_quiet() and not plain(is_present).all():
            self._report_missing(plain(is_present).reshape(-1, count))
        return y

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return class_weights(y, weight).sort(-1).values[..., :-1].sum(-1)

    def _report_missing(self, is_present: Tensor) -> None:
        missing = (~is_present.any(0)).nonzero()[:, 0].tolist()
        if missing and self.classes is None:
            raise ValueError(
                f"y has no sample of class {listing(missing)}. Code the classes as 0 to K - 1, or pass "
                "loss=torchlc.Multinomial(K) to give a missing class a probability of 0."
            )
        warn("Some fits have no sample of a class, and give it a probability of 0.", DataWarning)

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.softmax(-1)

    def strata(self, y: Tensor) -> Tensor:
        return y.argmax(-1)

    def _predicted_classes(self, prediction: Tensor) -> Tensor:
        return prediction.argmax(-1)

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        balanced = weight * (y / nonzero_or_one(class_weights(y, weight)).unsqueeze(-2)).sum(-1)
        return balanced / balanced.sum(-1, keepdim=True)

    def draw(self, ax: Any, found: Predictions) -> None:
        shares = found.predicted - np.logaddexp.reduce(found.predicted, 1, keepdims=True)
        labels = found.observed.argmax(1)
        curves = []
        for code in np.unique(labels):
            name = f"{found.levels[code] if found.levels else code} (n = {(labels == code).sum()})"
            curves.append((labels == code, shares[:, code], name))
        roc_curves(ax, curves)
        ax.legend(frameon=False, fontsize=8, loc="lower right", title="Against the rest")

    def direction(self, slope: Tensor, target: str, classes: Sequence[str] | None) -> str:
        names = classes or range(len(slope))
        return f"highest in {names[int(slope.argmax())]}, lowest in {names[int(slope.argmin())]}"

    def _regressors(self, y: Tensor, null_residuals: Callable[[], Tensor]) -> Tensor:
        return y

    def _effect_meaning(self, target: str, classes: Sequence[str] | None) -> str:
        return (
            "the natural log of the fold change from the other classes to the one that differs most clearly"
        )

    def _change(self, effect: Tensor, regressor: int, target: str, classes: Sequence[str] | None) -> str:
        name = classes[regressor] if classes else regressor
        return f"{'higher' if effect > 0 else 'lower'} in {name} than in the others"

    def _for_sklearn(self, prediction: Tensor, y: Tensor, wants: str) -> tuple[Tensor, Tensor]:
        return self._predicted_classes(prediction) if wants == "values" else self.mean(
            prediction
        ), self.strata(y)


def class_weights(y: Tensor, weight: Tensor) -> Tensor:
    """(..., K)."""
    return (y * weight.unsqueeze(-1)).sum(-2)
