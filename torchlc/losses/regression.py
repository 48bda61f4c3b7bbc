"""Least squares and Huber, with a free or a fixed scale."""

import torch
from torch import Tensor

from .._support.checks import as_float, check_positive, check_shape, plain, reject
from .._support.component import like, store
from ..prox.residuals import prox_residuals, residual_score
from ..terms.loss import LossTerm
from ..terms.perspective import PerspectiveTerm
from .base import BuiltInLoss, Setting
from .samples import Samples, centre_and_spread


class ScaledLoss(BuiltInLoss):
    """``sum_i w_i sigma phi(r_i / sigma)``, with sigma fitted unless `scale` holds it."""

    scale: Tensor | float | None

    def __init__(self, scale: Tensor | float | None) -> None:
        super().__init__()
        store(self, "scale", scale)
        if scale is not None:
            check_positive("scale", as_float("scale", scale))

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """``scale * phi((prediction - y) / scale)``, entry by entry, for a fixed scale."""
        prediction = as_float("prediction", prediction)
        residual = prediction - y.to(prediction)
        scale = self._fixed_scale("value", residual)
        score = residual_score(residual, scale, self._knee(residual))
        return score * (residual - scale * score / 2) + scale / 2

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """``v - step * clip((v - y) / (scale + step), ±rho)``, entry by entry, for a fixed scale."""
        self._check_prox(step)
        v = as_float("v", v)
        y = y.to(v)
        return y + prox_residuals(v - y, step, self._fixed_scale("prox", v), self._knee(v))

    def _fixed_scale(self, method: str, rows: Tensor) -> Tensor:
        if self.scale is None:
            name = type(self).__name__
            perspective = "huber" if isinstance(self, Huber) else "squared"
            raise NotImplementedError(
                f"{name} has a free scale, so its {method} is that of a perspective, in the scale and the "
                f"residuals together. Use torchlc.prox.{perspective}_perspective, or fix the scale: "
                f"{name}(scale=1.0)."
            )
        return like(self.scale, rows)[..., None]

    def _knee(self, rows: Tensor) -> Tensor | None:
        """rho (..., 1), for Huber."""
        return None

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        if self.scale is None:
            return {}
        if isinstance(self.scale, float) and self.scale > 0:
            return {"scale": self.scale}
        scale = as_float("scale", self.scale)
        check_positive("scale", scale)
        if n_groups is None or scale.ndim == 0:
            return {"scale": (scale[..., None], 1)}
        check_shape("scale", scale, groups=None if scale.shape[-1] == 1 else n_groups)
        return {"scale": (scale, 1)}

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        return centre_and_spread(samples, is_robust=isinstance(self, Huber))

    def _score_unit(self, samples: Samples) -> Tensor:
        scale = samples.lookup(self, "scale")
        rho = samples.lookup(self, "rho")
        if scale is None:
            return torch.ones_like(samples.spread[:1])
        size = samples.spread / scale.mean(-1, keepdim=True)
        return size if rho is None else size.minimum(rho)

    def _term(self, samples: Samples) -> tuple[LossTerm, Tensor]:
        scale = samples.lookup(self, "scale")
        rho = samples.lookup(self, "rho")
        term = PerspectiveTerm(
            samples.weight,
            samples.groups,
            samples.group_weight,
            rho if rho is None or scale is None else rho / samples.score,
            None if scale is None else scale * (samples.score / samples.spread),
        )
        return term, (samples.y - samples.centre) / samples.spread


class LeastSquares(ScaledLoss):
    """``phi(t) = t²/2 + 1/2``. With a free scale and equal weights the data term is ``‖r‖₂ / √n``.

    Args:
        scale: None to fit sigma; or its fixed value, a number or (...), and (..., G) with scale groups.
    """

    _kernel = "regression"
    _has_inference = True

    def __init__(self, scale: Tensor | float | None = None) -> None:
        super().__init__(scale)

    def extra_repr(self) -> str:
        return f"scale={self.scale}"


class Huber(ScaledLoss):
    """``phi(t) = h_rho(t) + 1/2``, where ``h_rho`` is ``t²/2`` up to rho and linear beyond.

    Args:
        rho: The knee, in units of the scale; a number or (...). A free scale needs rho > 1.
        scale: As in `LeastSquares`.
    """

    _kernel = "regression"
    rho: Tensor | float

    def __init__(self, rho: Tensor | float = 1.345, scale: Tensor | float | None = None) -> None:
        super().__init__(scale)
        store(self, "rho", rho)
        self._checked_rho()

    def _knee(self, rows: Tensor) -> Tensor:
        return like(self.rho, rows)[..., None]

    def _checked_rho(self) -> Setting:
        if isinstance(self.rho, float) and self.rho > 1:
            return self.rho
        rho = as_float("rho", self.rho)
        if self.scale is None:
            remedy = "Raise it above 1, or fix the scale."
            reject("rho", plain(rho), plain(rho) <= 1, "is at most 1, where a free scale is always 0", remedy)
        else:
            check_positive("rho", rho)
        return rho[..., None], 1

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        return {"rho": self._checked_rho(), **super()._settings(n_groups)}

    def extra_repr(self) -> str:
        return f"rho={self.rho}, scale={self.scale}"
