"""What a layer tells its user about the fits of a training loop."""

from dataclasses import dataclass, field

from .._support.checks import plain
from ..exceptions import DataWarning, is_quiet, warn
from ..fitting.failures import Tally
from ..fitting.fit import Fit

_EMPTY = (
    "Every model of this training batch is empty, so no gradient reaches lambda or the features. "
    "Pass lam_ratio=0.2, a share of each fit's own lambda_max, or any other share below 1."
)
_INTERPOLATES = (
    "{count} of the {total} fits of this training batch interpolate their samples, with a scale of 0. They "
    "do not change with lambda, so its gradient is 0 for them. Fix the scale: pass "
    "loss=torchlc.LeastSquares(scale=1.0), or torchlc.Huber(scale=1.0), with about y's noise as the scale."
)


@dataclass
class Notices:
    """A gradient that is 0 for a whole batch is said once."""

    failures: Tally = field(default_factory=Tally)
    said: set[str] = field(default_factory=set)

    def check_gradients(self, fit: Fit, learns_lam: bool) -> None:
        if is_quiet() or not fit.coef.numel():
            return
        if _EMPTY not in self.said and not plain(fit.coef).any() and plain(fit.converged).any():
            self.said.add(_EMPTY)
            warn(_EMPTY, DataWarning)
        if learns_lam and _INTERPOLATES not in self.said and not plain(fit.scale).all():
            scale = fit.scale if fit.scale.ndim == fit.converged.ndim else fit.scale.amax(-1)
            interpolates = plain((scale == 0) & fit.converged)
            if 2 * (count := int(interpolates.sum())) > interpolates.numel():
                self.said.add(_INTERPOLATES)
                warn(_INTERPOLATES.format(count=count, total=interpolates.numel()), DataWarning)
