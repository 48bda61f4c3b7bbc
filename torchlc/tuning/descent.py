"""How `learn_hyperparameters` moves its parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.checks import check_choice

# Up to this many numbers cannot fit the folds' noise, and each deserves a step size of its own.
_FEW = 10
_FIRST_STEPS = {"rprop": 0.3, "adam": 0.1}
_RPROP_FACTORS = (0.5, 1.4)
_RPROP_STEPS = (1e-6, 1.5)


class Descent:
    """Rprop follows only the gradient's signs, which suits an error that has a kink at each new part."""

    def __init__(self, leaves: list[Tensor], name: str | None, learning_rate: float | None) -> None:
        self.leaves = leaves
        is_few = sum(leaf.numel() for leaf in leaves) <= _FEW
        if name is None:
            name = "rprop" if is_few and learning_rate is None else "adam"
        check_choice("optimiser", name, tuple(_FIRST_STEPS))
        rate = _FIRST_STEPS[name] if learning_rate is None else learning_rate
        self.is_rprop = name == "rprop"
        # Then the folds choose the best point, and not the few samples that are held out.
        self.trusts_folds = self.is_rprop and is_few
        self.optimiser: torch.optim.Optimizer
        if self.is_rprop:
            self.optimiser = torch.optim.Rprop(leaves, rate, _RPROP_FACTORS, _RPROP_STEPS)
        else:
            self.optimiser = torch.optim.Adam(leaves, rate)

    def take_gradient(self, error: Tensor) -> bool:
        """Returns whether the error has any slope."""
        # The error's units must not meet Adam's epsilon.
        scaled = error / (abs(error.item()) or 1.0) if error.isfinite() else 0 * error
        gradients = torch.autograd.grad(scaled, self.leaves, allow_unused=True)
        for leaf, gradient in zip(self.leaves, gradients, strict=True):
            # An infinite weight stays so. Through exp or a division, its gradient is 0 times infinity.
            leaf.grad = None if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0) * leaf.isfinite()
        return any(leaf.grad is not None and bool(leaf.grad.any()) for leaf in self.leaves)

    def step(self) -> None:
        self.optimiser.step()

    @torch.no_grad()
    def retreat(self, best: Sequence[Tensor]) -> None:
        """Go half of the way back, from where a fit fails or the model is empty."""
        for leaf, value in zip(self.leaves, best, strict=True):
            leaf.add_(value).div_(2)
        for state in self.optimiser.state.values():
            state["step_size"] /= 2

    @torch.no_grad()
    def end_at(self, best: Sequence[Tensor]) -> None:
        self.optimiser.zero_grad()
        for leaf, value in zip(self.leaves, best, strict=True):
            leaf.copy_(value)
