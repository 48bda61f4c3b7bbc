"""What every kind of outcome knows, and the kinds that are plain numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .._support.checks import plain, reject
from .pictures import Predictions, scatter
from .scores import Measure, squared_correlation, weighted_mean

# Takes the members (...) that have a fault, and its message with a place for which member it is.
Refusal = Callable[[Tensor, str], None]

_BY_KIND: dict[str, "Outcome"] = {}


class Reader(Protocol):
    """Turns an argument into a tensor on X's device, with its samples in X's order and its shape checked."""

    n: int
    # How many of X's dimensions are a batch.
    n_lead: int

    @property
    def counted(self) -> Tensor:
        """(n,) or (), whether any member gives a sample weight."""

    def __call__(self, name: str, value: Any, **sizes: int | None) -> Tensor: ...

    def aligned(self, name: str, value: Any) -> Any: ...


class Outcome:
    """A kind of response: its link, strata, permutations, metrics, plot and wording.

    Subclass it with a `kind` of its own, and name an instance as the `outcome` of a `Loss`. The defaults suit
    a number that is predicted through a link, so most subclasses need only `kind` and `mean`.

    Attributes:
        kind: The name under which a saved `Fit` finds its outcome again.
        has_residuals: Whether ``y - prediction`` is noise that permutations may move between samples.
            Otherwise whole responses move, between samples that the covariates predict alike.
        metrics: The names that `measure` knows.
        usual_metric: The one that `evaluate` and `analyse` report.
        link_name: The left side of a formula.
        model_name: The model's name in a report.
        mean_name: The column of `mean` in a table of predictions.
        caption: What stands under the picture of `draw`.
    """

    kind = "other"
    has_residuals = False
    metrics: tuple[str, ...] = ("mse", "mae", "r2")
    usual_metric = "r2"
    link_name = "prediction"
    model_name = "generalised linear"
    mean_name = "prediction"
    caption = "Each sample's prediction against its observed value."

    # What only the built-in kinds differ in.
    is_classification = False
    has_probabilities = False
    has_class_axis = False
    # Whether that axis holds outcomes, each with its own intercept and scale, and no classes.
    is_many = False
    # Whether an offset is an exposure, which moves with its response.
    has_offset = False
    # Adding a constant to all predictions of times changes nothing, which leaves no intercept to fit.
    has_times = False
    # The dimensions of one problem's y: (n,), or (n, k).
    _y_dims = 1
    # The samples that every training set must have: those of stratum 1.
    informative = "samples of stratum 1"

    def __init_subclass__(cls) -> None:
        known = _BY_KIND.get(cls.kind)
        if "kind" not in vars(cls) or (known and type(known).__module__.startswith(str(__package__))):
            raise TypeError(
                f"{cls.__name__} has the kind {cls.kind!r}, which is taken. Give it one of its own."
            )
        _BY_KIND[cls.kind] = cls()

    @property
    def _sets_dtype(self) -> bool:
        """Whether a fit's dtype follows y's too. Counts, times and probabilities leave it to X."""
        return self._y_dims == 1 and not self.has_offset

    def mean(self, prediction: Tensor) -> Tensor:
        """The inverse link: what a prediction (...) expects of y."""
        return prediction

    def strata(self, y: Tensor) -> Tensor | None:
        """The codes (..., n) from 0, whose shares folds and subsamples keep; or None."""
        return None

    def blocks(self, y: Tensor) -> Tensor | None:
        """The codes (n,) from 0, between which permutations move no response; or None."""
        return None

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        """y (..., n), after raising for values that it cannot have at a weight above 0."""
        return y

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        """One of `metrics` as an error, for a study with this y and these weights (n,)."""

        def error(prediction: Tensor, y: Tensor) -> Tensor:
            miss = self.mean(prediction) - y
            return miss.abs() if metric == "mae" else miss.square()

        if metric != "r2":
            return Measure(metric, False, error)
        self._refuse_constant(y, weight)
        variance = weight @ (y - weight @ y).square()
        return Measure(metric, True, lambda prediction, y: error(prediction, y) / variance)

    def draw(self, ax: Any, found: Predictions) -> None:
        """Show ``found.predicted`` beside ``found.observed`` on matplotlib axes."""
        scatter(ax, found.observed, self.mean(torch.from_numpy(found.predicted)).numpy(), found.is_suspect)

    def direction(self, slope: Tensor, target: str, classes: Sequence[str] | None) -> str:
        """In words, what a part's slope, () or (K,), says."""
        return f"{'rises' if slope > 0 else 'falls'} with {target}"

    def _read(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        """y as a `Problem` holds it, and the names of its classes or strata."""
        if hasattr(y, "event"):
            raise TypeError('y is a Survival, which this loss cannot fit. Pass loss="cox".')
        return read("y", y, n=read.n), None

    def _check_offset(self, offset: Tensor, weight: Tensor) -> None:
        """Warn of an offset that is probably not what was meant."""

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        """The weight (...) of the samples without which y says nothing: those unlike the heaviest one."""
        y, weight = torch.broadcast_tensors(y, weight)
        usual = y.gather(-1, weight.argmax(-1, keepdim=True))
        return (weight * (y != usual)).sum(-1)

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's variance, up to the scale, and y less its mean."""
        return torch.ones_like(prediction), y - prediction

    def _measure(self, metric: str, y: Tensor, weight: Tensor, offset: Tensor | None) -> Measure:
        """`measure`, for the kinds whose model without parts depends on the offset."""
        return self.measure(metric, y, weight)

    def _observed(self, y: Tensor, offset: Tensor | None) -> Tensor:
        """The field `observed` of a result."""
        return y

    def _response_and_exposure(self, observed: Tensor) -> tuple[Tensor, Tensor | float]:
        """The inverse of that."""
        return observed, 0.0

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor | None:
        """The weights with the same total in every class, where there are classes."""
        return None

    def _scorable(self, y: Tensor, test: Tensor) -> tuple[Tensor, str] | None:
        """Which folds (K,) a metric of whole folds can score, and what they have. None for all."""
        return None

    def _for_sklearn(self, prediction: Tensor, y: Tensor, wants: str) -> tuple[Tensor, Tensor] | None:
        """Predictions as "values", "scores" or "probabilities", and the truth. None if there are no such."""
        return (self.mean(prediction), y) if wants == "values" else None

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
        """The in-sample fields of a `Refit`."""
        return {"r2": squared_correlation(self.mean(prediction), y, weight)}

    def _figures_line(self, figures: Mapping[str, Any]) -> str:
        return f"In-sample R² {figures['r2']:.3f}"

    def _columns(self, prediction: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        """Those of a table of predictions."""
        return {self.mean_name: self.mean(prediction).numpy()}

    def _observed_columns(self, y: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        """Here, as in `_regressors` and `_axis`, y is what `_observed` gives."""
        return {"observed": y.numpy()}

    def _regressors(self, y: Tensor, null_residuals: Callable[[], Tensor]) -> Tensor:
        """(n, k): the numbers on which `associations` regresses a part, one at a time."""
        return y[:, None]

    def _effect_meaning(self, target: str, classes: Sequence[str] | None) -> str:
        return f"the natural log of the fold change for one unit more of {target}"

    def _change(self, effect: Tensor, regressor: int, target: str, classes: Sequence[str] | None) -> str:
        return self.direction(effect, target, classes)

    def _axis(
        self, y: Tensor, target: str, classes: Sequence[str] | None
    ) -> tuple[Tensor, list[str] | None, str]:
        """What a part is drawn against: values (n,), the names of those if they are codes, and a label."""
        return (
            self._regressors(y, lambda: y)[:, 0],
            None,
            f"log rate of {target}" if self.has_offset else target,
        )

    def _at_own_level(self, prediction: Tensor, y: Tensor) -> Tensor:
        """A new cohort's predictions at that cohort's level of y, for a metric that depends on the level."""
        return prediction

    @staticmethod
    def _refuse_constant(y: Tensor, weight: Tensor) -> None:
        if (y[weight > 0].diff(dim=0) == 0).all():
            raise ValueError('y is constant, so it has no R². Pass metric="mse".')


def outcome_of(kind: str) -> Outcome:
    """That of a saved fit. Without the code of a user's own kind, predictions stay on the link's scale."""
    return _BY_KIND.get(kind) or Outcome()


class Number(Outcome):
    """A measurement, predicted as it is."""

    kind = "regression"
    has_residuals = True
    link_name = "y"
    model_name = "linear"

    def _at_own_level(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction + (y - prediction).mean()

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
        return {
            "r2": squared_correlation(prediction, y, weight),
            "r2_inliers": squared_correlation(prediction, y, weight * ~outliers),
            "mad_inliers": weighted_mean((prediction - y).abs(), weight * ~outliers),
            "mad_outliers": weighted_mean((prediction - y).abs(), weight * outliers),
        }

    def _figures_line(self, figures: Mapping[str, Any]) -> str:
        deviation = float((figures["predicted"] - figures["observed"]).abs().median())
        return f"{super()._figures_line(figures)}; median absolute deviation {deviation:.3g}"


class Count(Outcome):
    """A count under a user's own loss, whose link is not known."""

    kind = "count"
    usual_metric = "loss"

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        is_negative = (weight > 0) & (y < 0)
        shown = plain(y.expand_as(is_negative))
        reject("y", shown, plain(is_negative), "has a negative count", "Pass counts of 0 or more.")
        return y
