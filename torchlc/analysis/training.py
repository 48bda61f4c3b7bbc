"""What the training samples looked like, and whether a new one lies outside that."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.taxonomy import short_names
from ..exceptions import quiet
from ..fitting.fit import Fit

# A value is outside when it is beyond the training range by this share of that range.
_MARGIN = 0.5
# A part must also be off by this factor, and a total by that one.
_PART_FACTOR = 3.0
_TOTAL_FACTOR = 3.0
# A part matters if its excess moves the prediction by this share of the predictions' range.
_MATTERS = 0.05
# Logarithms of counts are more even than every training sample by this factor, and real samples seldom are.
_EVEN_FACTOR = 1.5
_LEAST_PARTS = 5


@dataclass(frozen=True)
class Training:
    """Plain lists, for JSON. Pairs are the least and the largest value.

    Attributes:
        totals: The reads in the model's parts; None unless it was trained on counts.
        typical: Each part's mean log-ratio. `low` and `high` bound its deviation from that.
        least_spread: The least standard deviation of a sample's log amounts, among the parts that it has.
    """

    totals: list[float] | None
    typical: list[float]
    low: list[float]
    high: list[float]
    predictions: list[float]
    covariates: dict[str, list[float]]
    least_spread: float = 0.0

    @classmethod
    def of(cls, fit: Fit, table: Any, X: Any, covariates: Any) -> "Training":
        assert fit.preparation is not None
        amounts = fit.preparation.counts(table)
        typical = X.to_numpy().mean(0).round(4)
        spreads = _spreads(amounts.to_numpy(float))
        deviations = _deviations(X.to_numpy(), typical)
        with quiet():
            predictions = fit.predict(X, covariates, offset=0).numpy()
        return cls(
            _range(amounts.sum(axis=1)) if fit.preparation.unit == "counts" else None,
            typical.tolist(),
            deviations.min(0).round(3).tolist(),
            deviations.max(0).round(3).tolist(),
            _range(predictions),
            {} if covariates is None else {str(name): _range(column) for name, column in covariates.items()},
            float(spreads.min()) if np.isfinite(spreads).any() else 0.0,
        )

    def reasons(
        self, fit: Fit, amounts: np.ndarray, X: np.ndarray, predictions: np.ndarray, covariates: Any
    ) -> list[list[str]]:
        """For each new sample, why it is unlike the training samples. Each row is judged alone."""
        found: list[list[str]] = [[] for _ in X]
        if self.totals is not None:
            least, most = self.totals
            totals = _reads(amounts)
            is_odd = (totals < least / _TOTAL_FACTOR) | (totals > most * _TOTAL_FACTOR)
            for row in np.flatnonzero(is_odd):
                found[row].append(
                    f"its total is {totals[row]:,.0f}, where training had {least:,.0f} to {most:,.0f} reads"
                )

        is_fractional = (amounts != amounts.round()).any(1)
        for row in np.flatnonzero(is_fractional & (_EVEN_FACTOR * _spreads(amounts) < self.least_spread)):
            found[row].append(
                "its amounts are far more even than in training, as logarithms or roots would be"
            )

        low = np.array(self.low)
        high = np.array(self.high)
        names = short_names(fit._labels())
        deviations = _deviations(X, np.array(self.typical))
        excess = np.maximum(low - deviations, deviations - high)
        effect = excess * _sizes(fit)
        is_odd = excess > np.maximum(_MARGIN * (high - low), np.log(_PART_FACTOR))
        is_odd &= effect > _MATTERS * np.ptp(self.predictions)
        for row in np.flatnonzero(is_odd.any(1)):
            part = np.where(is_odd[row], effect[row], 0).argmax()
            factor = float(f"{np.exp(abs(deviations[row, part])):.2g}")
            side = "above" if deviations[row, part] > 0 else "below"
            found[row].append(f"{names[part]} is about {factor:,g} times {side} its usual level in training")

        for name, bounds in self.covariates.items():
            values = covariates.rename(columns=str)[name].to_numpy()
            for row in np.flatnonzero(_is_outside(values, bounds)):
                found[row].append(
                    f"{name} is {values[row]:.4g}, where training had {bounds[0]:.4g} to {bounds[1]:.4g}"
                )
        for row in np.flatnonzero(_is_outside(predictions, self.predictions).reshape(len(X), -1).any(1)):
            found[row] = found[row] or ["its prediction is far beyond those of all training samples"]
        return found

    def missed(self, fit: Fit, X: np.ndarray, is_absent: np.ndarray) -> list[list[str]]:
        """A reason for each sample whose prediction would differ if the absent parts had their usual
        level."""
        shortfall = -_deviations(X, np.array(self.typical)).clip(max=0) * is_absent
        shifts = shortfall @ np.atleast_2d(fit.coef.numpy()).T
        matters = np.abs(shifts).max(1) > _MATTERS * np.ptp(self.predictions)
        names = short_names(fit._labels())
        leading = (shortfall * _sizes(fit)).argmax(1)
        return [
            [f"absent parts such as {names[part]!r} are taken as 0, which moves its prediction"]
            if does
            else []
            for part, does in zip(leading, matters, strict=True)
        ]


def digests_of(amounts: np.ndarray) -> list[str]:
    """A short digest for each row of (n, p), which its total does not change."""
    amounts = np.nan_to_num(amounts)
    shares = amounts / np.maximum(amounts.sum(1, keepdims=True), 1e-300)
    # The odd factor keeps simple fractions away from the edge between two whole numbers.
    steps = np.floor(shares * 9973.137).astype("<i4")
    return [hashlib.sha256(row.tobytes()).hexdigest()[:12] for row in steps]


def _sizes(fit: Fit) -> np.ndarray:
    """(p,), each part's largest coefficient over the classes or the outcomes."""
    return np.atleast_2d(fit._sizes.numpy()).max(0)


def _reads(amounts: np.ndarray) -> np.ndarray:
    """Each sample's: as counted, or behind proportions whose least entry is one read; and else NaN."""
    multiples = amounts / np.where(amounts > 0, amounts, np.inf).min(1, keepdims=True)
    are_whole = (np.abs(multiples - multiples.round()) < 1e-2).all(1) & (amounts == 0).any(1)
    behind = np.where(are_whole, multiples.sum(1), np.nan)
    return np.where((amounts == amounts.round()).all(1), amounts.sum(1), behind)


def _spreads(amounts: np.ndarray) -> np.ndarray:
    """Each sample's standard deviation of its log amounts; infinite if it has too few parts to tell."""
    is_present = amounts > 0
    counts = is_present.sum(1)
    logs = np.log(amounts, where=is_present, out=np.zeros(amounts.shape))
    means, squares = (total / counts.clip(1) for total in (logs.sum(1), np.einsum("ij,ij->i", logs, logs)))
    return np.where(counts >= _LEAST_PARTS, np.sqrt((squares - means**2).clip(0)), np.inf)


def _deviations(X: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Against the sample's median part, which one part in another unit does not move."""
    deviations = X - typical
    deviations -= np.median(deviations, 1, keepdims=True)
    return deviations


def _range(values: Any) -> list[float]:
    return [float(np.min(values)), float(np.max(values))]


def _is_outside(values: np.ndarray, bounds: list[float]) -> np.ndarray:
    margin = _MARGIN * (bounds[1] - bounds[0]) + 1e-9 * max(map(abs, bounds))
    return (values < bounds[0] - margin) | (values > bounds[1] + margin)
