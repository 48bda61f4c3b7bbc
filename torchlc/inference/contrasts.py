"""The slopes of many columns on one regressor, beside covariates, with errors that allow for subjects."""

import numpy as np

# The contrast within subjects is used where it has this share of the regressor's variance, in so many.
_LEAST_WITHIN = 0.1
_LEAST_SUBJECTS = 5
# Fewer subjects serve where nearly all of the variance is within them, as in a few pairs.
_MOSTLY_WITHIN = 0.5
_LEAST_PAIRS = 3
# The subjects are compared with each other too, if there are so many, and if under this share of a number's
# variance lies within them. Two values that mostly vary within subjects are pairs, and stay pairs.
_LEAST_ACROSS = 10
_ALL_WITHIN = 0.9
# The correlation of a subject's samples that the weights assume. It decides efficiency, and not validity.
_CORRELATION = 0.5
_ROUNDING = 1e-9
_BLOCK = 2**17


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span."""
    sizes = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return left[:, values > _ROUNDING]


def sum_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of the rows of `values` for each code, all of which occur."""
    if (codes == np.arange(len(codes))).all():
        return values
    order = codes.argsort(kind="stable")
    if codes.max() + 1 == len(codes):
        return values[order]
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(codes[order], prepend=-1)))


def _within_subjects(x: np.ndarray, units: np.ndarray) -> tuple[float, int]:
    """The share of the variance of x that lies within subjects, and in how many of them x varies."""
    means = sum_by(units, x) / np.bincount(units)
    within = sum_by(units, (x - means[units]) ** 2)
    total = len(x) * x.var()
    return within.sum() / total if total else 0.0, int(np.count_nonzero(within > _ROUNDING * within.max()))


def _varies_within(x: np.ndarray, units: np.ndarray) -> bool:
    share, n_varied = _within_subjects(x, units)
    if share >= _MOSTLY_WITHIN:
        return n_varied >= _LEAST_PAIRS
    return share >= _LEAST_WITHIN and n_varied >= _LEAST_SUBJECTS


def varies_both_ways(x: np.ndarray, units: np.ndarray) -> bool:
    """Whether x (n,) varies enough within subjects, and between them, for a test of each kind.

    One weighted mean of the two would not do. Where a subject's samples differ by noise alone, the slope
    within is 0 and very precise, and would drown a clear one between.
    """
    if units.max() + 1 < _LEAST_ACROSS or not _varies_within(x, units):
        return False
    limit = _MOSTLY_WITHIN if len(np.unique(x)) == 2 else _ALL_WITHIN
    return bool(_within_subjects(x, units)[0] < limit)


class Contrast:
    """Least squares on x (n,), an intercept and covariates (n, q). `units` (n,) are codes from 0.

    Where x varies within the subjects, each is compared with itself. With `is_across`, all samples are
    compared with each other all the same, and the errors still allow for the subjects.

    With `is_pooled` that holds too, and all rows count alike, whatever their unit. Follow-up needs that: a
    subject's event is always in its last row, and the count of its rows is all but its outcome.

    Attributes:
        is_within: Whether each subject is compared with itself.
        is_testable: Whether x varies beyond the covariates, in enough units.
        gain: The standard error of a slope, for independent noise with a spread of 1.
        df: Satterthwaite's degrees of freedom.
    """

    def __init__(
        self,
        x: np.ndarray,
        covariates: np.ndarray,
        units: np.ndarray,
        is_pooled: bool = False,
        is_across: bool = False,
    ) -> None:
        self.units = units
        self.sizes = np.bincount(units)
        x = x - x.mean()
        covariates = covariates - covariates.mean(0)
        self.is_within = not (is_pooled or is_across) and _varies_within(x, units)
        correlation = 0.0 if self.is_within or is_pooled else _CORRELATION
        self.root = (1 + correlation * (self.sizes[units] - 1)) ** -0.5
        given = np.column_stack([np.ones(len(x)), covariates])
        free = self._transformed(given)
        # What is fixed within subjects leaves only rounding.
        basis = orthonormal(free[:, np.linalg.norm(free, axis=0) > _ROUNDING * np.linalg.norm(given, axis=0)])
        own = self._transformed(x[:, None])[:, 0]
        own = own - basis @ (basis.T @ own)
        self.is_testable = bool(own @ own > _ROUNDING * (x @ x))
        if not self.is_testable:
            return
        self.influence = own / (own @ own)
        self.gain = np.linalg.norm(self.influence * self.root)
        self.basis = np.column_stack([basis, own / np.linalg.norm(own)])
        self.n_residual = len(x) - self.basis.shape[1] - len(self.sizes) * self.is_within
        information = sum_by(units, own**2)
        absorbed = (sum_by(units, self.basis * own[:, None]) ** 2).sum(1)
        # A unit's residuals are too small by its leverage (Bell and McCaffrey 2002).
        self.inflation = 1 / (1 - absorbed / np.maximum(information, 1e-300)).clip(0.05)
        self.df = min(information.sum() ** 2 / (information**2).sum() - 1, self.n_residual)
        self.is_testable = bool(
            self.n_residual >= 1 and np.count_nonzero(information > _ROUNDING * information.max()) > 2
        )
        self.df = max(self.df, 1.0)

    def _within(self, values: np.ndarray) -> np.ndarray:
        return values - (sum_by(self.units, values) / self.sizes[:, None])[self.units]

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return self._within(values) if self.is_within else values * self.root[:, None]

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        values = self._transformed(values)
        values -= self.basis @ (self.basis.T @ values)
        return values

    def adjusted(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`values` (n, k) less what the covariates and the subjects explain. Their slope on x stays."""
        return self._residuals(values) / self.root[:, None] + np.outer(x - x.mean(), self.slopes(values)[0])

    def emphasis(self, departure: np.ndarray) -> np.ndarray:
        """Each sample's share (n,) in the slope, where the effect moves it by `departure` (n,)."""
        shares = (self.influence * self.root * departure).clip(0)
        return shares / shares.sum()

    def slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those (k,) of the columns of `values` (n, k), and their standard errors."""
        if values.size > _BLOCK and values.shape[1] > 1:
            # Blocks that stay in the cache are several times as fast.
            halves = [self.slopes(half) for half in np.array_split(values, 2, 1)]
            return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
        residuals = self._residuals(values)
        robust = self.inflation @ sum_by(self.units, self.influence[:, None] * residuals) ** 2
        # Where a small class lacks a part altogether, the robust variance sees no noise in that class.
        variance = np.einsum("ij,ij->j", residuals, residuals) / self.n_residual
        pooled = variance * (self.influence @ self.influence)
        # Rounding is no effect, in whatever unit x is.
        rounding = 1e-12 * np.linalg.norm(self.influence) * len(values) ** 0.5
        # The influence lies within the subjects already, so it needs no centred values.
        return (self.influence * self.root) @ values, np.sqrt(np.maximum(robust, pooled)) + rounding
