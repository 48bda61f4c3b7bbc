"""The loss for several classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_labels, check_count, plain, reject
from .._support.frames import column_names, is_frame, listing
from ..exceptions import DataWarning, is_quiet, warn
from ..prox._scalar import nonzero_or_one
from ..terms.base import Groups, Term
from ..terms.likelihoods import MultinomialTerm
from .base import Loss, Reader, Refusal, Samples

# Soft labels may miss a sum of 1 by this much, as they do in half precision.
_SUM_TOLERANCE = 1e-2


class Multinomial(Loss):
    """``sum_i w_i (logsumexp(eta_i) - y_i'eta_i)``, with a row of coefficients for each of K classes.

    y is labels (..., n), 0 to K - 1 or text, or probabilities (..., n, K). Each class's row meets the
    constraints. The intercepts sum to 0 over the classes, and so do each covariate's coefficients.

    Args:
        classes: K, or the K names. By default the labels tell: text is sorted.
    """

    _is_built_in = True
    _kind = "multinomial"
    _usual_score = "auc"
    _y_dims = 2

    def __init__(self, classes: int | Sequence[Any] | None = None) -> None:
        super().__init__()
        if classes is not None and np.ndim(classes) == 0:
            check_count("classes", classes, 2)
        elif classes is not None and not 2 <= len(set(names := np.asarray(classes).tolist())) == len(names):
            raise ValueError(f"classes must be a count, or two or more different names, not {classes!r}.")
        self.classes = np.asarray(classes).tolist()

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """For predictions (..., n, K), and y as integer labels (..., n) or as probabilities (..., n, K)."""
        if not y.is_floating_point() or y.shape[-2:] != prediction.shape[-2:]:
            y = y.unsqueeze(-1) == torch.arange(prediction.shape[-1], device=y.device)
        return -(y * prediction.log_softmax(-1)).sum(-1)

    def _read_response(self, y: Any, offset: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        self._refuse_offset(offset)
        names = self.classes if isinstance(self.classes, list) else None
        count = len(names) if names else self.classes
        if is_frame(y) and y.shape[1] > 1:
            return read("y", y[names] if names else y, n=read.n, K=count), names or column_names(y)
        y = y.iloc[:, 0] if is_frame(y) else y
        if not isinstance(y, Tensor) and np.ndim(y) == 1 and _has_names(y, names):
            y, names = _coded(read.aligned("y", y), names)
            count = len(names)
        given = read("y", y, n=None)
        if self._is_soft(given, read.n):
            return read("y", given, n=read.n, K=count), names
        labels = read("y", given, n=read.n).unsqueeze(-1)
        count = count or int(plain(labels).double().nan_to_num(0.0, 0.0, 0.0).max().clamp(1, 1e9)) + 1
        if self.classes is None and count > max(read.n, 2):
            raise ValueError(
                f"y has labels up to {count - 1}, for {read.n} samples. Code the classes from 0."
            )
        hot = (labels == torch.arange(count, device=labels.device)).double()
        # A label that is no class rides along, to be refused if its sample has weight.
        return torch.where(hot.any(-1, keepdim=True), hot, -labels.abs().double() - 1), names

    @staticmethod
    def _is_soft(y: Tensor, n: int) -> bool:
        if y.ndim < 2 or y.shape[-2] != n:
            return False
        sums_to_one = y.is_floating_point() and bool((plain(y).sum(-1) - 1).abs().max() < _SUM_TOLERANCE)
        return y.shape[-1] != n or sums_to_one

    def _classes(self, y: Tensor) -> Tensor:
        return y.argmax(-1)

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        total, count = y.sum(-1), y.shape[-1]
        is_odd = (y.amin(-1) < 0) | ((total - 1).abs() > _SUM_TOLERANCE)
        if plain(is_bad := is_odd & (weight > 0)).any():
            is_label = plain(y.amax(-1) < 0).any()
            shown = plain((-y[..., 0] - 1 if is_label else total).expand_as(is_bad))
            cause = "has a label, here without its sign," if is_label else "has probabilities with the sum"
            remedy = f"Pass labels from 0 to {count - 1}, or for each sample probabilities that sum to 1."
            reject("y", shown, plain(is_bad), cause, remedy)
        y = torch.where(is_odd.unsqueeze(-1), 1 / count, y / nonzero_or_one(total).unsqueeze(-1))
        is_present = class_weights(y, weight) > 0
        refuse(is_present.sum(-1) < 2, "y has a single class{}. Classification needs samples of two.")
        if not is_quiet() and not plain(is_present).all():
            self._report_missing(plain(is_present).reshape(-1, count))
        return y

    def _report_missing(self, is_present: Tensor) -> None:
        missing = (~is_present.any(0)).nonzero()[:, 0].tolist()
        if missing and self.classes is None:
            raise ValueError(
                f"y has no sample of class {listing(missing)}. Code the classes as 0 to K - 1, or pass "
                "loss=torchlc.Multinomial(K) to give a missing class a probability of 0."
            )
        warn("Some fits have no sample of a class, and give it a probability of 0.", DataWarning)

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        balanced = weight * (y / nonzero_or_one(class_weights(y, weight)).unsqueeze(-2)).sum(-1)
        return balanced / balanced.sum(-1, keepdim=True)

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        return y.new_zeros(1, 1), y.new_ones(1, 1)

    def _score_unit(self, samples: Samples) -> Tensor:
        return samples.spread * samples.y.shape[-1]

    def _term(self, samples: Samples) -> tuple[Term, None]:
        barrier = samples.lookup(self, "barrier").unsqueeze(-1)
        return MultinomialTerm(samples.weight, samples.y.mT.contiguous(), barrier), None

    def extra_repr(self) -> str:
        return f"classes={self.classes}"


def class_weights(y: Tensor, weight: Tensor) -> Tensor:
    """(..., K)."""
    return (y * weight.unsqueeze(-1)).sum(-2)


def _has_names(y: Any, names: list[Any] | None) -> bool:
    """Whether labels are names and not codes."""
    if str(getattr(y, "dtype", "")) == "category" or any(isinstance(label, str) for label in y):
        return True
    return names is not None and not isinstance(names[0], str)


def _coded(y: Any, names: list[Any] | None) -> tuple[list[int], list[Any]]:
    codes, found = as_labels("y", y)
    names = names or found
    if unknown := [label for label in found if label not in names]:
        raise ValueError(f"y has the label {listing(unknown)}, which is not among classes. Add it there.")
    return [names.index(found[code]) for code in codes.tolist()], names
