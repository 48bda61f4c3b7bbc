"""A fitted model in standard operators."""

import torch
from torch import Tensor, nn

from ..fitting.fit import Fit


def linear_of(fit: Fit) -> nn.Linear:
    """A copy of the model. Covariates follow the parts in its input."""
    weight = torch.cat([fit.coef, fit.covariate_coef], -1)
    weight = weight.reshape(-1, weight.shape[-1])
    # On the meta device it draws no random numbers.
    linear = nn.Linear(weight.shape[1], len(weight), device="meta")
    linear.weight = nn.Parameter(weight)
    linear.bias = nn.Parameter(fit.intercept.reshape(-1).clone())
    return linear


class Predictor(nn.Module):
    """An encoder, and then one fitted model: X (..., p) to predictions (...), or to (..., K) for classes."""

    def __init__(self, encoder: nn.Module, fit: Fit) -> None:
        super().__init__()
        self.encoder = encoder
        self.linear = linear_of(fit)
        self.has_class_axis = fit.outcome.has_class_axis
        self.has_covariates = fit.covariate_coef.shape[-1] > 0

    def forward(self, X: Tensor, covariates: Tensor | None = None, offset: Tensor | None = None) -> Tensor:
        if self.has_covariates != (covariates is not None):
            raise ValueError("covariates must be given if, and only if, the model was fitted with some.")
        features = self.encoder(X)
        if covariates is not None:
            features = torch.cat([features, covariates.to(features.dtype)], -1)
        prediction = self.linear(features.to(self.linear.weight.dtype))
        prediction = prediction if self.has_class_axis else prediction.squeeze(-1)
        return prediction if offset is None else prediction + offset
