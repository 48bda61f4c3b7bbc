"""A head that fits on a support set and predicts a query set."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.eager import is_captured
from .._support.internals import is_transformed
from ..exceptions import DataWarning, warn
from ..fitting.fit import Fit
from ._kept import KEYS, from_entries, to_entries
from ._operator import finite
from ._predictor import linear_of
from ._versioned import Versioned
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

    _anchor: Tensor

    def __init__(self, layer: LogContrastLayer | None = None, **options: Any) -> None:
        super().__init__()
        if layer is not None and (options or not isinstance(layer, LogContrastLayer)):
            raise TypeError("Pass either layer, a LogContrastLayer, or that layer's arguments by keyword.")
        self.layer = LogContrastLayer(**options) if layer is None else layer
        self.fitted: Fit | None = None
        self._remember_device()

    def _remember_device(self) -> None:
        """A head may have no other tensor that would tell where a loaded model belongs."""
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.bool), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_anchor" not in self._buffers:
            self._remember_device()

    def fit(self, X: Any, y: Any, **data: Any) -> Fit:
        """Fit X (..., n, p) to y (..., n), and keep the result. `data` goes to the layer."""
        with torch.no_grad():
            fit = self.layer(X, y, **data).detach()
        # Made in inference mode, its tensors could never take part in a later backward pass.
        with torch.inference_mode(False):
            self.fitted = fit._map(torch.clone)
        return self.fitted

    def forward(
        self,
        X_query: Any,
        X_support: Any = None,
        y_support: Any = None,
        *,
        query_covariates: Any = None,
        query_offset: Any = None,
        **data: Any,
    ) -> Tensor:
        """Predictions (..., m), or logits (..., m, K), for X_query (..., m, p).

        `data`, such as `sample_weight`, is the support's.
        """
        if X_support is not None and y_support is not None:
            fit = self.layer(X_support, y_support, **data)
            if "lam" in data and not is_captured():
                _warn_of_a_column(data["lam"], X_support)
            if (
                is_captured()
                and isinstance(X_query, Tensor)
                and self.layer.on_failure != "mask"
                and not is_transformed()
            ):
                X_query = finite(X_query, "X_query")
            return fit.predict(X_query, query_covariates, offset=query_offset)
        if X_support is not None or y_support is not None or data:
            raise ValueError(
                "X_support and y_support go together, and the support's other data needs them both."
            )
        return self._kept().predict(X_query, query_covariates, offset=query_offset)

    def _kept(self) -> Fit:
        if self.fitted is None:
            raise RuntimeError(
                "The head keeps no model yet. Before a validation loop, call head.fit(X, y) on the features "
                "of the training set, or else pass a support set with each query."
            )
        return self.fitted

    def to_linear(self) -> nn.Linear:
        """A copy of the kept model: (..., p) to (..., 1), or to (..., K) for K classes or a batch of K fits.

        Covariates follow the parts in its input.
        """
        return linear_of(self._kept())

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        if self.fitted is not None:
            self.fitted = self.fitted._cast(fn)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({f"{prefix}fitted_{key}": value for key, value in to_entries(self.fitted).items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        extra = state.get(prefix + "_extra_state")
        keys = {key: f"{prefix}fitted_{key}" for key in KEYS}
        if isinstance(extra, dict):
            # Format 1 kept the fit's own state beside the version.
            state[prefix + "_extra_state"] = extra["version"]
            self.fitted = extra["fitted"] and Fit.from_state_dict(extra["fitted"])
        elif missing := [name for name in keys.values() if name not in state]:
            arguments[2].extend(missing)
        else:
            self.fitted = from_entries({key: state.pop(name) for key, name in keys.items()})
        if self.fitted is not None and not (
            self._anchor.is_meta and arguments[0].get("assign_to_params_buffers")
        ):
            self.fitted = self.fitted.to(self._anchor.device)
        super()._load_from_state_dict(state, prefix, *arguments)


def _warn_of_a_column(lam: Any, X_support: Any) -> None:
    """A ``Linear(., 1)`` gives (B, 1), which broadcasts against B episodes, as a later error would too."""
    count = len(X_support) if getattr(X_support, "ndim", 0) == 3 else 1
    if count > 1 and getattr(lam, "shape", None) == (count, 1):
        warn(
            f"lam has shape ({count}, 1) beside {count} episodes, which makes {count} by {count} fits. "
            "For one fit of each episode, pass lam.squeeze(-1).",
            DataWarning,
        )
