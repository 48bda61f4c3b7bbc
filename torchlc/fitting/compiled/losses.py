"""For each loss that has kernels: the response as they take it, and the gradients of what is its own."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...losses import Cox, Loss
from ...losses.multitask import data_term
from ...solver.kernels.memory.records import Adjoint, Array, Data, Solution
from ...terms.base import private_autograd


def as_array(tensor: Tensor) -> Array:
    # torch turns a frame's columns into rows in half of NumPy's time.
    return (tensor if tensor.is_contiguous() else tensor.detach().contiguous()).numpy(force=True)


@dataclass
class Pullback:
    """One backward solve. The cotangents are those of the objective (B, 1, 1), the scales (B, G), the mean
    shifts (B, 1, n), and in `on_prediction` (B, K, n) that of the predictions, by all routes together."""

    data: Data
    solution: Solution
    adjoint: Adjoint
    on_objective: Array
    on_scale: Array
    on_shift: Array
    on_prediction: Array


class KernelLoss:
    """Any likelihood that is a sum over samples. Gradients come for each member."""

    def response(self, loss: Loss, y: Tensor, weight: Tensor) -> Array:
        """y (B or 1, n, columns)."""
        return as_array(y).reshape(len(y), y.shape[1], -1)

    def mean_shift(self, data: Data, solution: Solution) -> Array:
        """(B, n)."""
        return np.zeros((len(solution.score), data.X.shape[1]))

    def has_gradients(self, wanted: set[str], data: Data, solution: Solution) -> bool:
        """Whether `gradients` covers these inputs here. If not, the torch engine differentiates."""
        return "y" not in wanted

    def gradients(self, wanted: set[str], loss: Loss, y: Tensor, back: Pullback) -> dict[str, Array]:
        by_sample = back.on_prediction.transpose(0, 2, 1)
        found = {"offset": by_sample if back.data.n_classes > 1 else by_sample[..., 0]}
        if "weight" in wanted:
            prediction = torch.from_numpy(back.solution.prediction).mT
            each = loss.value(prediction if prediction.shape[-1] > 1 else prediction[..., 0], y.detach())
            moved = (back.solution.score * back.adjoint.prediction).sum(1)
            found["weight"] = moved + back.on_objective[:, 0] * each.nan_to_num().numpy()
        return found


class _WithResponse(KernelLoss):
    """A loss of the form ``f(prediction) - y'prediction``."""

    def has_gradients(self, wanted: set[str], data: Data, solution: Solution) -> bool:
        return True

    def gradients(self, wanted: set[str], loss: Loss, y: Tensor, back: Pullback) -> dict[str, Array]:
        found = super().gradients(wanted, loss, y, back)
        if "y" in wanted:
            moved = back.adjoint.prediction + back.on_objective * back.solution.prediction
            by_sample = -(back.data.weight[:, None] * moved).transpose(0, 2, 1)
            found["y"] = by_sample if back.data.n_classes > 1 else by_sample[..., 0]
        return found


class _Survival(KernelLoss):
    def response(self, loss: Loss, y: Tensor, weight: Tensor) -> Array:
        assert isinstance(loss, Cox)
        term = loss._term_of(y.detach(), weight.detach())
        fraction = torch.zeros_like(term.share) if term.fraction is None else term.fraction
        last = torch.full_like(term.sets.slot, y.shape[1] - 1) if term.sets.last is None else term.sets.last
        columns = (term.event, term.share, fraction, term.sets.slot.double(), last.double())
        return as_array(torch.stack(torch.broadcast_tensors(*columns), -1))

    def has_gradients(self, wanted: set[str], data: Data, solution: Solution) -> bool:
        # A weight also enters every risk set that its sample is in.
        return "weight" not in wanted

    def gradients(self, wanted: set[str], loss: Loss, y: Tensor, back: Pullback) -> dict[str, Array]:
        # Only the order of the times counts.
        return super().gradients(wanted, loss, y, back) | {"y": None}


class _Residuals(KernelLoss):
    """``sum_i w_i (u_i r_i - scale u_i²/2 + scale/2)``, where the score u is the best within ``±rho``."""

    def mean_shift(self, data: Data, solution: Solution) -> Array:
        if data.rho[0] == np.inf:
            return super().mean_shift(data, solution)
        score = solution.score[:, 0]
        scale = _by_sample(solution.scale, data)
        shift = solution.prediction[:, 0] - data.y[..., 0] - scale * score
        # A sample exactly at the knee is no outlier, whatever the rounding.
        size = np.abs(solution.prediction[:, 0]) + np.abs(data.y[..., 0])
        is_beyond = np.abs(shift) > 1e-9 * scale * data.rho[:, None] + 1e-13 * size
        return shift * (is_beyond & (np.abs(score) == data.rho[:, None]) & (data.weight > 0))

    def has_gradients(self, wanted: set[str], data: Data, solution: Solution) -> bool:
        # At a scale of 0, a weight of 0 may have no derivative.
        return "weight" not in wanted or solution.scale.all() or data.weight.all()

    def gradients(self, wanted: set[str], loss: Loss, y: Tensor, back: Pullback) -> dict[str, Array]:
        data = back.data
        solution = back.solution
        found = {"y": -back.on_prediction[:, 0]} if "y" in wanted else {}
        if wanted.isdisjoint(("weight", "rho", "scale")):
            return found
        score = solution.score[:, 0]
        moved = back.adjoint.prediction[:, 0]
        slope = back.adjoint.slope[:, 0]
        scale = _by_sample(solution.scale, data)
        rescaled = _by_sample(back.adjoint.scale, data)
        on_objective = back.on_objective[:, 0]
        residual = solution.prediction[:, 0] - data.y[..., 0]
        slack = (1 - score * score) / 2
        found["weight"] = score * moved + rescaled * slack + on_objective * (score * residual + scale * slack)
        is_of_scale = data.scale_of[:, None] == np.arange(data.scale.shape[1])
        found["scale"] = back.on_scale + (on_objective * data.weight * slack - score * slope) @ is_of_scale
        side = np.sign(score) * (np.abs(score) == data.rho[:, None])
        on_score = data.weight * (moved - score * rescaled + on_objective * (residual - scale * score))
        found["rho"] = (side * (on_score - scale * back.on_shift[:, 0])).sum(1, keepdims=True)
        return found


class _Outcomes(KernelLoss):
    """Its gradients are those of the data term in torch, since gaps tie each weight to all the others."""

    def response(self, loss: Loss, y: Tensor, weight: Tensor) -> Array:
        return as_array(torch.cat([y.nan_to_num(0.0), (~y.isnan()).double()], -1))

    def has_gradients(self, wanted: set[str], data: Data, solution: Solution) -> bool:
        return True

    def gradients(self, wanted: set[str], loss: Loss, y: Tensor, back: Pullback) -> dict[str, Array]:
        if wanted.isdisjoint(("y", "weight", "scale")):
            return {}
        with private_autograd():
            prediction = torch.tensor(back.solution.prediction).mT.requires_grad_()
            given = {"y": y.detach().clone(), "weight": torch.tensor(back.data.weight)}
            if back.data.scale.any():
                given["scale"] = torch.tensor(back.data.scale)
            leaves = [tensor.requires_grad_() for tensor in given.values()]
            total = data_term(prediction, given["y"], given["weight"], given.get("scale"))
            (slope,) = torch.autograd.grad(total.sum(), prediction, create_graph=True)
            answer = (slope * torch.tensor(back.adjoint.prediction).mT).sum()
            answer = answer + (torch.tensor(back.on_objective).flatten() * total).sum()
            found = torch.autograd.grad(answer, leaves)
        return {name: gradient.numpy() for name, gradient in zip(given, found, strict=True)}


def _by_sample(scales: Array, data: Data) -> Array:
    return scales if scales.shape[1] == 1 else scales[:, data.scale_of]


_SUM_OVER_SAMPLES = KernelLoss()
_SPECIAL = {
    "regression": _Residuals(),
    "multinomial": _WithResponse(),
    "poisson": _WithResponse(),
    "cox": _Survival(),
    "multitask": _Outcomes(),
}


def kernel_name(loss: Loss) -> str | None:
    """A subclass inherits no kernels, since it may have changed the formula."""
    return vars(type(loss)).get("_kernel")


def kernel_loss(name: str) -> KernelLoss:
    return _SPECIAL.get(name, _SUM_OVER_SAMPLES)
