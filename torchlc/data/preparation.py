"""From a raw table to log-ratios, by a rule that is learned once and kept with the model."""

import numbers
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from .._support.checks import (
    as_float,
    check_choice,
    check_finite,
    check_nonnegative,
    check_shape,
    check_version,
)
from .._support.frames import (
    as_pandas,
    check_frame,
    column_names,
    is_frame,
    listing,
    order_of,
    repeated,
    row_names,
)
from .._support.optional import require
from ..exceptions import DataWarning, is_quiet, warn
from .compositions import clr, log_shares
from .logged import SCALE_IS_SETTLED, find_logs
from .taxonomy import clades_at

FORMAT_VERSION = 4
_ATTRIBUTE = "torchlc.preparation"
_SHARE_OF_LEAST = 0.65
WHOLE = {"proportions": 1.0, "percentages": 100.0}


@dataclass(frozen=True, repr=False)
class Preparation:
    """How `prepare` turned a table into log-ratios.

    Attributes:
        source_parts: The columns of the raw table.
        target: For each of them, its position among `parts`, or -1 if it was filtered out.
        parts: The columns of the result.
        unit: "counts", "proportions", "percentages" or "other".
        pseudocount: What a zero becomes, in that unit; or a list, with one for each part.
        total: What every sample is scaled to before that, or None.
        floors: For the model of `analyse_many`, those of its `LogShares`, which then takes the place of all
            that.
    """

    source_parts: list[str]
    target: list[int]
    parts: list[str]
    unit: str
    pseudocount: float | list[float]
    # Formats 1 and 2 have none.
    total: float | None = None
    # Nor has format 3.
    floors: list[float] | None = None

    def counts(self, table: Any) -> Any:
        """The aggregated and filtered DataFrame, zeros included. Columns are matched by name."""
        values, names = read_amounts(table := as_pandas(table), warns_of_logs=False)
        present = set(names)
        # Parts that were filtered out play no role, so new data need not have them.
        needed = [
            index
            for index, name in enumerate(self.source_parts)
            if self.target[index] >= 0 or name in present
        ]
        remedy = (
            "If missing parts are truly absent and extra ones do not matter, pass "
            "table.reindex(columns=preparation.source_parts, fill_value=0)."
        )
        order = order_of(
            "table", names, [self.source_parts[i] for i in needed], "parts as the training table", remedy
        )
        target = np.full(len(names), -1)
        target[order] = np.array(self.target)[needed]
        summed = sum_columns(values, target, len(self.parts))
        counts = type(table)(summed, index=table.index, columns=self.parts, copy=False)
        counts.attrs.update(table.attrs if row_names(table) is None else {})
        # Its scale was judged when the rule was learned.
        counts.attrs[SCALE_IS_SETTLED] = True
        return counts

    def transform(self, table: Any) -> Any:
        """The centred log-ratios of a raw DataFrame, with the training table's parts and pseudocount."""
        counts = self.counts(table)
        if self.total is None and self.floors is None:
            self._check_unit(read_amounts(table, warns_of_logs=False)[0])
        return self._marked(counts)

    def _log_ratios(self, table: Any) -> Any:
        """For samples of a table that was checked whole: one with none of the parts has ratios of 0."""
        counts = self.counts(table)
        is_empty = ~counts.to_numpy().any(1)
        return self._marked(counts.add(is_empty, axis=0) if is_empty.any() else counts)

    def _marked(self, counts: Any) -> Any:
        if self.floors is not None:
            amounts, floors = (
                torch.tensor(own, dtype=torch.float64) for own in (counts.to_numpy(float).copy(), self.floors)
            )
            ratios = type(counts)(log_shares(amounts, floors).numpy(), counts.index, counts.columns)
        elif self.total is None:
            ratios = clr(counts, self.pseudocount)
        else:
            ratios = type(counts)(self._scaled_ratios(counts), counts.index, counts.columns, copy=False)
        ratios.attrs.update(counts.attrs)
        ratios.attrs[_ATTRIBUTE] = _Origin(self, np.sort(_fingerprints(ratios.to_numpy())))
        return ratios

    def _scaled_ratios(self, counts: Any) -> np.ndarray:
        totals = counts.to_numpy().sum(1, keepdims=True)
        if not totals.all():
            raise ValueError(
                f"table has none of the parts in sample {listing(counts.index[totals[:, 0] == 0])}. Remove "
                "it."
            )
        logs = np.multiply(counts.to_numpy(), self.total / totals, order="C")
        np.copyto(logs, self.pseudocount, where=logs == 0)
        np.log(logs, out=logs)
        logs -= logs.mean(1, keepdims=True)
        return logs

    def _check_unit(self, values: np.ndarray) -> None:
        found = _find_unit(values)
        totals = values.sum(1)
        largest = totals.max(initial=0)
        if found == "other" and np.allclose(totals, 1e6, rtol=1e-3):
            found = "parts per million"
        too_large = self.unit in WHOLE and largest > 1.05 * WHOLE[self.unit]
        too_small = found == "proportions" and self.unit in ("counts", "percentages")
        is_swamped = found in WHOLE and np.min(self.pseudocount) > np.median(values[values > 0])
        is_rescaled = self.unit == "counts" and found in ("percentages", "parts per million")
        if too_large or too_small or is_rescaled or (is_swamped and self.unit == "other"):
            made_for = "larger values" if self.unit == "other" else self.unit
            raise ValueError(
                f"table holds {found}, but the zero rule was made for {made_for}. Convert it first."
            )

    @staticmethod
    def _behind(X: Any) -> "Preparation | None":
        """The preparation that made the DataFrame X, if X still has its columns and values."""
        origin = X.attrs.get(_ATTRIBUTE) if is_frame(X) else None
        if origin is None or sorted(origin.rule.parts) != sorted(names := column_names(X) or []):
            return None
        values = _doubles("X", X)
        if names != origin.rule.parts:
            values = values[:, order_of("X", names, origin.rule.parts, "parts", "")]
        found = _fingerprints(values)
        known = origin.fingerprints
        # The slack lets a cast to float32 pass.
        slack = 1e-7 * np.sqrt(values.shape[1] * np.einsum("ij,ij->i", values, values))
        is_known = known.searchsorted(found - slack) < known.searchsorted(found + slack, "right")
        return origin.rule if is_known.all() else None

    def state_dict(self) -> dict[str, Any]:
        state = {"version": FORMAT_VERSION, **asdict(self)}
        # Without floors it is format 3, which version 0.2 can still read.
        return (
            state if self.floors else {key: state[key] for key in state if key != "floors"} | {"version": 3}
        )

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Preparation":
        check_version("preparation", state.get("version"), FORMAT_VERSION)
        return cls(**{key: value for key, value in state.items() if key != "version"})

    def __repr__(self) -> str:
        zeros = "a value for each part" if isinstance(self.pseudocount, list) else f"{self.pseudocount:.3g}"
        rule = "shares get a floor" if self.floors else f"zeros become {zeros}"
        return (
            f"Preparation({len(self.source_parts)} columns of {self.unit} to {len(self.parts)} parts, {rule})"
        )

    @classmethod
    def fit(
        cls,
        table: Any,
        *,
        min_prevalence: float = 0.0,
        min_total: float = 0.0,
        taxonomy: Any = None,
        rank: str | int | None = None,
        unit: str | None = None,
        pseudocount: float | str | None = None,
        same_total: bool = False,
    ) -> "Preparation":
        """Learn the rule from a DataFrame of samples by parts: aggregate, filter, then replace zeros.

        Args:
            min_prevalence: Keep parts that are present in at least this share of the samples.
            min_total: Keep parts whose total over all samples is at least this. All-zero parts always go.
            taxonomy: Lineages by part, for `rank`.
            rank: Sum the parts within each clade of this rank.
            unit: "counts", "proportions", "percentages" or "other"; found from the values by default,
                with a warning if they look like logarithms.
            pseudocount: By default 0.5 for counts, and otherwise half the smallest positive value.
                "by-part" takes 0.65 of each part's own, for columns with different units.
            same_total: Scale each sample of counts or shares to the median total before zeros are replaced.
                Its log-ratios then do not depend on its depth or its unit.
        """
        values, names = read_amounts(table, warns_of_logs=unit is None)
        if not isinstance(min_prevalence, numbers.Real) or not 0 <= min_prevalence <= 1:
            raise ValueError(f"min_prevalence must be a share from 0 to 1, not {min_prevalence!r}.")
        if (taxonomy is None) != (rank is None):
            raise ValueError("taxonomy and rank go together. Pass both to aggregate, or neither.")
        unit = _find_unit(values) if unit is None else unit
        check_choice("unit", unit, ("counts", *WHOLE, "other"))
        labels = names if rank is None else clades_at(taxonomy, rank, names)
        position = {label: index for index, label in enumerate(dict.fromkeys(labels))}
        codes = np.array([position[label] for label in labels])
        summed = sum_columns(values, codes, len(position))
        totals = summed.sum(0)
        kept = ((summed > 0).mean(0) >= min_prevalence) & (totals >= min_total) & (totals > 0)
        if kept.sum() < 2:
            raise ValueError(
                f"min_prevalence={min_prevalence} and min_total={min_total} leave {kept.sum()} of "
                f"{len(kept)} parts, and a log-ratio needs two. Lower them."
            )
        if pseudocount is None:
            pseudocount = (
                0.5 if unit == "counts" else summed.min(initial=np.inf, where=kept & (summed > 0)) / 2
            )
        target = np.where(kept, kept.cumsum() - 1, -1)[codes]
        parts = [label for label, index in position.items() if kept[index]]
        if isinstance(pseudocount, str):
            check_choice("pseudocount", pseudocount, ["by-part"])
            least = np.where(summed > 0, summed, np.inf).min(0)[kept]
            return cls(names, target.tolist(), parts, "other", (_SHARE_OF_LEAST * least).tolist())
        sizes = summed @ kept
        total = float(np.median(sizes[sizes > 0])) if same_total and unit != "other" else None
        return cls(names, target.tolist(), parts, unit, float(pseudocount), total)


@dataclass(frozen=True, eq=False)
class _Origin:
    """Rides in a DataFrame's attrs. They outlive arithmetic, so the rows' fingerprints go with the rule."""

    rule: Preparation
    fingerprints: np.ndarray

    def __deepcopy__(self, memo: Any) -> "_Origin":
        # pandas deep-copies attrs on every operation, and this object never changes.
        return self


def _fingerprints(ratios: np.ndarray) -> np.ndarray:
    return ratios @ np.cos(np.arange(ratios.shape[1]))


def prepare(table: Any, **options: Any) -> Any:
    """``Preparation.fit(table, **options).transform(table)``.

    The DataFrame that it returns remembers the rule, so a fit on it has `Fit.predict_counts`.
    """
    return Preparation.fit(table, **options).transform(table)


def read_amounts(table: Any, warns_of_logs: bool = True) -> tuple[np.ndarray, list[str]]:
    if not is_frame(table := as_pandas(table)):
        raise TypeError(
            f"table must be a DataFrame of samples by parts, not {type(table).__name__}. For arrays use clr."
        )
    check_frame("table", table)
    names = column_names(table) or []
    values = _doubles("table", table)
    if twice := repeated(names):
        raise ValueError(f"table has more than one column named {listing(twice)}. Sum or rename them.")
    if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
        if (values < 0).any() and (message := _about_logs(values)):
            raise ValueError(f"{message} An amount is never negative.")
        check_finite("table", torch.tensor(values))
        check_nonnegative("table", torch.tensor(values))
    is_open = warns_of_logs and not is_quiet() and not table.attrs.get(SCALE_IS_SETTLED)
    if is_open and (message := _about_logs(values)):
        warn(f"{message} Logged twice, its effects come out far too small.", DataWarning)
    return values, names


def _about_logs(values: np.ndarray) -> str | None:
    logs = find_logs(values)
    # Simulated amounts are often as even as logarithms, so in memory evenness alone is no sign.
    if logs is None or (logs.form is None and np.nanmin(values) >= 0):
        return None
    remedy = logs.remedy("Pass the raw amounts, or give io.read_table")
    return f"table looks like {logs.cause}. {remedy}"


def _doubles(name: str, frame: Any) -> np.ndarray:
    """Its values, to be read only. A tensor would cost a copy, since pandas lends them read-only."""
    values = frame.to_numpy()
    is_ready = values.dtype == np.float64 and values.flags.c_contiguous
    return values if is_ready else as_float(name, frame).double().numpy()


def sum_columns(values: np.ndarray, target: np.ndarray, count: int) -> np.ndarray:
    if np.array_equal(target, np.arange(count)):
        return values.copy("K")
    kept = np.flatnonzero(target >= 0)
    kept = kept[target[kept].argsort(kind="stable")]
    places, starts = np.unique(target[kept], return_index=True)
    if len(kept) == len(places) == count:
        return values.T[kept].T if values.flags.f_contiguous else values.take(kept, 1)
    summed = np.zeros((len(values), count))
    if len(kept):
        summed[:, places] = np.add.reduceat(values.take(kept, 1), starts, 1)
    return summed


def _find_unit(values: np.ndarray) -> str:
    totals = values.sum(1)
    if (values == values.round()).all():
        return "counts"
    # Filtered tables sum to less than the whole, so only the top is tested closely.
    for unit, whole in WHOLE.items():
        if 0.5 * whole <= totals.max() <= 1.02 * whole:
            return unit
    return "other"


def as_table(table: Any, columns: list[str] | None = None) -> Any:
    """A raw table as a DataFrame. The parts of an array are named by `columns`, or by their positions."""
    if is_frame(table := as_pandas(table)):
        return table
    values = as_float("counts", table).detach().cpu()
    check_shape("counts", values, n=None, p=None if columns is None else len(columns))
    columns = columns or [f"part {index}" for index in range(values.shape[-1])]
    return require("pandas", "Preparing a table").DataFrame(values.numpy(), columns=columns)
