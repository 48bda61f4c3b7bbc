"""Outcomes that are skewed, or have wild values, and the scale on which they are neither."""

import numpy as np

_SKEWED = 0.5
_VERY_SKEWED = 2.0
# Values that are logged already seldom span this factor.
_LEAST_SPAN = 4
# Subtracting a blank leaves negative amounts, within this share of the large ones.
_NEAR_ZERO = 0.05
# A value is wild if it lies so many times the width of the middle 90% beyond those.
_WILD = 3
# Below this correlation with its better scale, an outcome loses the power of over a quarter of its samples.
_LEAST_AGREEMENT = 0.85
# A tenth of the samples decide a regression if they hold this share of its outcome's variance.
_MOST_IN_A_TENTH = 0.8
_LEAST_DISTINCT = 10


def choose_scale(values: np.ndarray) -> tuple[float | None, str]:
    """What is added before logs are taken, or None for no logs; and that in words."""
    least = values.min()
    skewness = _skewness(values)
    if least < 0:
        is_blanked = -least < _NEAR_ZERO * np.quantile(values, 0.95)
        if not (is_blanked and _skewness(tamed(values)) > _VERY_SKEWED):
            return None, "as it is, since it has negative values, as logs do"
    is_narrow = values.max() < _LEAST_SPAN * least or len(np.unique(values)) == 2
    if skewness > _SKEWED and not is_narrow:
        n_zeros = np.count_nonzero(values <= 0)
        shift = float(values[values > 0].min() / 2) if n_zeros else 0.0
        if abs(_skewness(transformed(values, shift))) < skewness:
            zeros = "zeros" if least == 0 else "values of 0 or just below, taken as 0"
            added = f", with {shift:.3g} added for its {n_zeros} {zeros}" if n_zeros else ""
            return shift, f"in logs, since it is skewed{added}"
    return None, "as it is, since logs do not help"


def transformed(values: np.ndarray, shift: float | None) -> np.ndarray:
    return values if shift is None else np.log(values.clip(0) + shift)


def tamed(values: np.ndarray) -> np.ndarray:
    """One wild value would set the level of all predictions, and the signs in the signature."""
    # Where most are zeros, neither those nor all the others may seem far.
    ends = [np.nanquantile(own, [0.05, 0.95], method="nearest") for own in (values, np.unique(values))]
    low, high = np.min(ends), np.max(ends)
    return values.clip(low - _WILD * (high - low), high + _WILD * (high - low))


def _skewness(values: np.ndarray) -> float:
    return float((((values - values.mean()) / values.std()) ** 3).mean())


def is_better_rescaled(values: np.ndarray) -> bool:
    """Whether a regression would lose much by taking the values (n,) as they are."""
    if len(np.unique(values)) < _LEAST_DISTINCT:
        return False
    better = tamed(transformed(values, choose_scale(values)[0]))
    return bool(np.corrcoef(values, better)[0, 1] < _LEAST_AGREEMENT)


def wild_rows(values: np.ndarray) -> np.ndarray:
    """The positions of a few values that hold nearly all the variance, the farthest first. Mostly none."""
    squares = (values - np.median(values)) ** 2
    farthest = np.argsort(-squares)[: len(values) // 10]
    shares = squares[farthest].cumsum() / max(squares.sum(), 1e-300)
    if len(np.unique(values)) < 2 * _LEAST_DISTINCT or not (shares > _MOST_IN_A_TENTH).any():
        return farthest[:0]
    return farthest[: np.argmax(shares > _MOST_IN_A_TENTH) + 1]


def why_few_decide(values: np.ndarray) -> str:
    """What is wrong with an outcome's scale, to follow its name; or nothing."""
    if is_better_rescaled(values) and choose_scale(values)[0] is not None:
        return "is so skewed that a few samples decide the result"
    if is_better_rescaled(values) or len(wild_rows(values)):
        return "has a few wild values that decide the result"
    return ""


def on_scale(values: np.ndarray, shift: float | None) -> np.ndarray:
    """`transformed`, for new values, which may have gaps, and zeros where the old ones had none."""
    if shift == 0 and (values > 0).any():
        values = values.clip(values[values > 0].min() / 2)
    return transformed(values, shift)


def in_own_units(values: np.ndarray, shift: float | None) -> np.ndarray:
    """The inverse of `transformed`."""
    return values if shift is None else (np.exp(values) - shift).clip(0)
