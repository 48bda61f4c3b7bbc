"""A head that fits on a support set and predicts a query set."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_version
from .._support.eager import eager
from ..fitting.fit import Fit
from ._versioned import FORMAT_VERSION, Versioned
from .layer import LogContrastLayer


class LogContrastHead(Versioned):
    """``head(X_query, X_support, y_support)`` fits the support set and predicts the query set.

    For inference, `fit` keeps a model, and ``head(X_query)`` then predicts with it. The kept model is in
    the state dict. Calls with a support set never change it, so validation data cannot leak into it.

    Args:
        layer: The `LogContrastLayer` that fits; or leave it out, and pass its arguments by keyword.

    Attributes:
        fitted: The kept `Fit`, or None.
    """

    def __init__(self, layer: LogContrastLayer | None = None, **options: Any) -> None:
        super().__init__()
        if layer is not None and (options or not isinstance(layer, LogContrastLayer)):
            raise TypeError("Pass either layer, a LogContrastLayer, or that layer's arguments by keyword.")
        self.layer = LogContrastLayer(**options) if layer is None else layer
        self.fitted: Fit | None = None

    def fit(self, X: Any, y: Any, **data: Any) -> Fit:
        """Fit X (..., n, p) to y (..., n), and keep the result. `data` goes to the layer."""
        with torch.no_grad():
            fit = self.layer(X, y, **data).detach()
        # Made in inference mode, its tensors could never take part in a later backward pass.
        with torch.inference_mode(False):
            self.fitted = fit._map(torch.clone)
        return self.fitted

    @eager
    def forward(
        self,
        X_query: Any,
        X_support: Any = None,
        y_support: Any = None,
        *,
        query_covariates: Any = None,
        **data: Any,
    ) -> Tensor:
        """Predictions (..., m) for X_query (..., m, p). `data`, such as `sample_weight`, is the support's."""
        if X_support is not None and y_support is not None:
            return self.layer(X_support, y_support, **data).predict(X_query, query_covariates)
        if X_support is not None or y_support is not None or data:
            raise ValueError(
                "X_support and y_support go together, and the support's other data needs them both."
            )
        if self.fitted is None:
            raise RuntimeError("The head keeps no model yet. Call head.fit(X, y), or pass a support set.")
        return self.fitted.predict(X_query, query_covariates)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        if self.fitted is not None:
            self.fitted = self.fitted._map(fn)
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> Any:
        return {
            "version": FORMAT_VERSION,
            "fitted": None if self.fitted is None else self.fitted.state_dict(),
        }

    def set_extra_state(self, state: Any) -> None:
        check_version(type(self).__name__, state["version"], FORMAT_VERSION)
        self.fitted = None if state["fitted"] is None else Fit.from_state_dict(state["fitted"])
        own = next(iter((*self.parameters(), *self.buffers())), None)
        if self.fitted is not None and own is not None:
            self.fitted = self.fitted.to(own.device)
