"""The loss for several classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, as_labels, check_count, plain, reject, without_junk
from .._support.component import like
from .._support.frames import column_names, is_frame, listing
from .._support.groups import Groups
from ..exceptions import DataWarning, is_quiet, warn
from ..outcomes.base import Refusal
from ..outcomes.classes import ManyClasses, class_weights
from ..prox._scalar import nonzero_or_one
from ..prox.likelihoods import prox_multinomial
from ..terms.base import Term
from ..terms.likelihoods import MultinomialTerm
from .base import Loss, Reader, Samples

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
    outcome = ManyClasses()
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
        return -(_as_probabilities(y, prediction) * prediction.log_softmax(-1)).sum(-1)

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z with ``z + step * (softmax(z) - y) = v``, for v and y as in `value` and step (..., 1)."""
        self._check_prox(step)
        v = as_float("v", v)
        step = like(step, v)
        if step.ndim and step.shape[-1] != 1:
            raise ValueError(
                f"step must be the same for all classes, with shape (..., 1), but has {tuple(step.shape)}."
            )
        return prox_multinomial(v, _as_probabilities(y, v).to(v), step)

    def _read_response(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        names = self.classes if isinstance(self.classes, list) else None
        count = len(names) if names else self.classes
        if is_frame(y) and y.shape[1] > 1:
            return read("y", y[names] if names else y, n=read.n, K=count), names or column_names(y)
        y = y.iloc[:, 0] if is_frame(y) else y
        if not isinstance(y, Tensor) and np.ndim(y) == 1 and _has_names(y):
            y, names = _coded(read.aligned("y", y), names, read.counted)
            return _one_hot(read("y", y, n=read.n), list(range(len(names)))), names
        given = read("y", y, n=None).double()
        if given.shape[-2:] == (read.n, 1):
            raise ValueError(f"y must have shape (..., {read.n}) for labels, but is a column. Flatten it.")
        if self._is_soft(given, read, getattr(y, "dtype", None), count):
            soft = read("y", given, n=read.n, K=count)
            return _with_gaps(soft, ~soft.isfinite().all(-1)), names
        labels = read("y", given, n=read.n)
        if count is None:
            counted = plain(labels).nan_to_num(0.0, 0.0, 0.0) * read.counted
            count = int(counted.max().clamp(1, 1e9)) + 1 if counted.numel() else 2
            if count > max(read.n, 2):
                raise ValueError(
                    f"y has labels up to {count - 1}, for {read.n} samples. Code the classes from 0."
                )
        return _one_hot(
            labels, names if names and not isinstance(names[0], str) else list(range(count))
        ), names

    @staticmethod
    def _is_soft(y: Tensor, read: Reader, dtype: Any, count: int | None) -> bool:
        """Whether y is (..., n, K), and not a batch of labels."""
        if y.ndim < 2 or y.shape[-2] != read.n:
            return False
        if y.shape[-1] != read.n:
            return True
        values = plain(y)
        if count not in (None, read.n) or not ((values.sum(-1) - 1).abs() < _SUM_TOLERANCE).all():
            return False
        # Integers in a square are one-hot rows of one shot, unless they may be two ways to label two samples.
        return "float" in str(dtype) or read.n > 2 or y.ndim > read.n_lead + 1

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        total, count = y.sum(-1), y.shape[-1]
        is_odd = (y.amin(-1) < 0) | ((total - 1).abs() > _SUM_TOLERANCE)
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

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        return y.new_zeros(1, 1), y.new_ones(1, 1)

    def _score_unit(self, samples: Samples) -> Tensor:
        return samples.spread * samples.y.shape[-1]

    def _term(self, samples: Samples) -> tuple[Term, None]:
        barrier = samples.lookup(self, "barrier").unsqueeze(-1)
        count = samples.y.shape[-1]
        mass = samples.weight.repeat(1, count) / count
        return MultinomialTerm(mass, samples.y.mT.contiguous(), barrier), None

    def extra_repr(self) -> str:
        return f"classes={self.classes}"


def _as_probabilities(y: Tensor, logits: Tensor) -> Tensor:
    if y.ndim >= logits.ndim or (y.is_floating_point() and y.shape[-2:] == logits.shape[-2:]):
        return y
    hot = y.unsqueeze(-1) == torch.arange(logits.shape[-1], device=y.device)
    remedy = f"Pass labels from 0 to {logits.shape[-1] - 1}, or fit with Multinomial(K)."
    reject("y", plain(y), plain(~hot.any(-1)), "has a label that the predictions lack", remedy)
    return hot


def _one_hot(labels: Tensor, codes: list[Any]) -> Tensor:
    labels = labels.double().unsqueeze(-1)
    hot = (labels == labels.new_tensor(codes)).double()
    # A label that is no class rides along, to be refused if its sample has weight.
    return _with_gaps(
        torch.where(hot.any(-1, keepdim=True), hot, -labels.abs() - 1), ~labels[..., 0].isfinite()
    )


def _with_gaps(y: Tensor, is_gap: Tensor) -> Tensor:
    """A gap is NaN in the first class alone, so that the 1 which a mask puts there makes a valid label."""
    gap = torch.constant_pad_nd(y.new_full((1,), torch.nan), (0, y.shape[-1] - 1))
    return torch.where(is_gap.unsqueeze(-1), gap, y)


def _has_names(y: Any) -> bool:
    return str(getattr(y, "dtype", "")) == "category" or any(isinstance(label, str) for label in y)


def _coded(y: Any, names: list[Any] | None, counted: Tensor) -> tuple[list[int], list[Any]]:
    codes, found = as_labels("y", without_junk(y, counted, lambda label: label in (names or ())))
    ordered = getattr(getattr(y, "dtype", None), "categories", found)
    names = names or [label for label in ordered if label in found]
    if unknown := [label for label in found if label not in names]:
        raise ValueError(f"y has the label {listing(unknown)}, which is not among classes. Add it there.")
    return [names.index(found[code]) for code in codes.tolist()], names
