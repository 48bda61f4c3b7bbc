"""The samples and parts that an analysis can use, and the kind of its outcome."""

import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support.frames import align_rows, as_pandas, is_frame, is_pandas, listing, row_names
from .._support.optional import require
from ..data.events import as_events
from ..exceptions import DataWarning, warn
from ..inference.associations.questions import cases_beside
from ..io.coding import as_name, class_codes, encode, is_numeric, levels_of, refuse_stray_text
from ..io.columns import as_categories, as_labels, described, interpret, retyped
from ..io.dates import with_dates
from ..io.meanings import warn_of_event_name, warn_of_one_sided_gaps, warn_of_unlogged_offset
from ..losses import Loss, Multinomial, Survival, _as_loss

# A sample with less than this share of the median count has failed, and is nearly all zeros.
LEAST_DEPTH = 0.01
_MOST_MISSING = 0.1
_MOST_CLASSES = 20
_LEAST_SAMPLES = 5


@dataclass
class Inputs:
    """DataFrames and Series with the same ids. `y` is as `solve` takes it; `classes` names its codes.

    `by_sample` may have "covariates", "groups", "offset", "cohorts", "time" and "totals". `taken` says how
    each column of the metadata was understood. `shift` is not None if y is the log of the outcome plus that.
    """

    table: Any
    y: Any
    loss: Loss
    target: str
    classes: list[str] | None
    by_sample: dict[str, Any]
    levels: dict[str, list[str] | None]
    dropped_samples: dict[str, str]
    dropped_parts: dict[str, str]
    columns: list[str]
    taken: dict[str, str] = field(default_factory=dict)
    shift: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 1 of an analysis has no `taken`.
        vars(self).update({"taken": {}} | state)

    def pick(self, rows: np.ndarray) -> None:
        """Keep the samples at these positions, in this order."""
        self.table = self.table.iloc[rows]
        self.y = self.y[rows] if isinstance(self.y, Survival) else self.y.iloc[rows]
        self.by_sample = {name: values.iloc[rows] for name, values in self.by_sample.items()}

    def without(self, is_dropped: np.ndarray, why: str) -> None:
        if is_dropped.any():
            self.dropped_samples |= dict.fromkeys(self.table.index[is_dropped], why)
            self.pick(np.flatnonzero(~is_dropped))

    def own_order(self) -> np.ndarray:
        """The samples' positions in an order that follows from their content, for folds and subsamples."""
        values = self.table.to_numpy()
        content = np.log1p(1000 * values / values.sum(1, keepdims=True)).sum(1).round(8)
        response = np.asarray(self.y.time if isinstance(self.y, Survival) else self.y, dtype=float)
        return np.lexsort((np.asarray(self.table.index, dtype=str), response, content))


def read_inputs(
    table: Any,
    y: Any,
    loss: Any,
    categorical: Sequence[str],
    numeric: Sequence[str],
    min_depth: float,
    **by_sample: Any,
) -> Inputs:
    """Without the samples that cannot be used. Once the last of those has gone, `encode_inputs` follows."""
    table = as_pandas(table)
    ids = row_names(table)
    table = with_names(table)
    given = {
        name: labelled(name, values, ids, table.index)
        for name, values in by_sample.items()
        if values is not None
    }
    if "covariates" in given and not is_frame(given["covariates"]):
        given["covariates"] = given["covariates"].to_frame()
    if isinstance(y, Survival):
        fields = {name: labelled(name, values, ids, table.index) for name, values in vars(y).items()}
        warn_of_event_name(fields["event"])
        warn_of_one_sided_gaps(fields["time"], fields["event"])
        y = Survival(**fields | {"event": as_events(fields["event"])})
        target = f"time to {y.event.name}" if y.event.name != "event" else "the time to the event"
    else:
        y = labelled("y", y, ids, table.index)
        y = y.iloc[:, 0] if is_frame(y) and y.shape[1] == 1 else y
        if is_frame(y):
            raise ValueError(
                "y must be one column. For times and events, pass torchlc.Survival(time, event)."
            )
        y = y.rename(target := str(y.name or "y"))
    inputs = Inputs(
        table, y, _as_loss(loss or "ls"), target, None, dict(given), {}, {}, {}, list(table.columns)
    )
    # A sample that cannot be used must have no say in how a column is taken.
    _drop_incomplete(inputs)
    _drop_unusable(inputs, min_depth)
    _retype_columns(inputs, y, given)
    _interpret_columns(inputs, loss is not None, categorical, numeric)
    _drop_incomplete(inputs)
    _check_size(inputs)
    return inputs


def encode_inputs(
    inputs: Inputs, has_loss: bool, positive: Any, control: Any, numeric: Sequence[str]
) -> None:
    """Turn y and the covariates into numbers, and say how each column was taken."""
    _check_size(inputs)
    if control is not None and not isinstance(inputs.y, Survival):
        inputs.y = inputs.y.astype("category")
        positive = cases_beside(inputs.y, control, positive)
    _code_outcome(inputs, not has_loss, positive, inputs.target in numeric)
    encode_others(inputs)


def encode_others(inputs: Inputs) -> None:
    if "offset" in inputs.by_sample and inputs.by_sample["offset"].abs().max() > 50:
        raise ValueError("offset is too large for a log. Pass the log of each sample's exposure.")
    if "offset" in inputs.by_sample:
        warn_of_unlogged_offset(inputs.by_sample["offset"])
    for name, role in (("groups", "subjects"), ("cohorts", "cohorts")):
        if (labels := inputs.by_sample.get(name)) is not None:
            inputs.by_sample[name] = labels.astype(object).map(as_name)
            inputs.taken[str(labels.name or name)] = f"{labels.nunique()} {role}"
    if (covariates := inputs.by_sample.get("covariates")) is not None:
        inputs.levels = {name: levels_of(covariates[name]) for name in covariates}
        inputs.taken |= {str(name): f"a covariate, with {described(covariates[name])}" for name in covariates}
        inputs.by_sample["covariates"] = encode(covariates, inputs.levels)
        if not inputs.by_sample["covariates"].shape[1]:
            del inputs.by_sample["covariates"]
    for name, role in (("time", "the time"), ("totals", "each sample's measured total")):
        if (column := inputs.by_sample.get(name)) is not None:
            how = f"{role}, with {described(column)}"
            if column.dtype.kind == "M" and "groups" in inputs.by_sample:
                how += ", counted in days from each subject's first sample"
            inputs.taken[str(column.name or name)] = how


def with_names(table: Any) -> Any:
    pandas = require("pandas", "analyse")
    ids = row_names(table)
    if not is_frame(table):
        if np.ndim(table) != 2:
            raise TypeError(
                "table must be a DataFrame or an array of samples by parts. Read a file with io.read_table."
            )
        table = pandas.DataFrame(np.asarray(table)).add_prefix("part ")
    if ids is None:
        return pandas.DataFrame(
            table.to_numpy(), list(map(str, range(len(table)))), list(map(str, table.columns))
        )
    return table.set_axis(ids).rename(columns=str)


def labelled(name: str, values: Any, ids: list[str] | None, index: Any) -> Any:
    if values is None:
        return None
    pandas = require("pandas", "analyse")
    values = align_rows(name, as_pandas(values), ids)
    if len(values) != len(index):
        raise ValueError(
            f"{name} must have an entry for each of the {len(index)} samples, but has {len(values)}."
        )
    if not is_pandas(values):
        array = np.asarray(values)
        values = (
            pandas.DataFrame(array).add_prefix("covariate ")
            if array.ndim == 2
            else pandas.Series(array, name=name)
        )
    return values.set_axis(index)


def _retype_columns(inputs: Inputs, y: Any, by_sample: dict[str, Any]) -> None:
    """The arguments are those of all samples, before any was left out."""
    if not isinstance(y, Survival):
        inputs.y = retyped(inputs.y, y)
    for role in by_sample.keys() & {"time", "totals", "offset"}:
        inputs.by_sample[role] = retyped(inputs.by_sample[role], by_sample[role])
    if (kept := inputs.by_sample.get("covariates")) is not None:
        columns = {name: retyped(kept[name], by_sample["covariates"][name]) for name in kept}
        inputs.by_sample["covariates"] = type(kept)(columns, kept.index)


def _interpret_columns(
    inputs: Inputs, has_loss: bool, categorical: Sequence[str], numeric: Sequence[str]
) -> None:
    covariates = inputs.by_sample.get("covariates")
    labels = {role: inputs.by_sample[role] for role in ("groups", "cohorts") if role in inputs.by_sample}
    used = [inputs.target, *map(str, () if covariates is None else covariates.columns)]
    amounts = {role: inputs.by_sample[role] for role in ("time", "totals") if role in inputs.by_sample}
    used += [str(column.name) for column in (labels | amounts).values()]
    settled = dict.fromkeys(categorical, "categorical") | dict.fromkeys(numeric, "numeric")
    if both := set(categorical) & set(numeric):
        raise ValueError(f"categorical and numeric both name {listing(both)}. Choose one.")
    if unused := [name for name in settled if name not in used]:
        raise ValueError(
            f"categorical or numeric names {listing(unused)}, which is neither the target nor a covariate. "
            f"Those are {listing(used)}."
        )
    for role, column in labels.items():
        if str(column.name) not in settled and not is_numeric(column):
            # Two subjects' ids may differ in nothing but case.
            inputs.by_sample[role] = as_labels(column) if role == "groups" else as_categories(column)
    for key, column in amounts.items():
        how = "numeric" if key == "totals" else settled.get(str(column.name))
        if not how:
            inputs.by_sample[key] = column = with_dates(column)
        # Dates and ordered categories carry their own order.
        if how or not (column.dtype.kind in "mM" or str(column.dtype) == "category"):
            inputs.by_sample[key] = interpret(column, True, how)
    if isinstance(inputs.y, Survival):
        time = interpret(inputs.y.time, True, "numeric")
        inputs.y = Survival(time, inputs.y.event, inputs.y.start, inputs.y.strata)
    elif not (has_loss and inputs.loss._outcome.is_classification and is_numeric(inputs.y)):
        inputs.y = interpret(
            inputs.y, not (has_loss and inputs.loss._outcome.is_classification), settled.get(inputs.target)
        )
    if covariates is not None:
        columns = {name: interpret(covariates[name], False, settled.get(str(name))) for name in covariates}
        inputs.by_sample["covariates"] = type(covariates)(columns, covariates.index)


def _drop_incomplete(inputs: Inputs) -> None:
    def columns() -> list[Any]:
        response = vars(inputs.y).values() if isinstance(inputs.y, Survival) else [inputs.y]
        given = [values for values in (*response, *inputs.by_sample.values()) if values is not None]
        return [
            column
            for values in given
            for column in ([c for _, c in values.items()] if is_frame(values) else [values])
        ]

    for place in range(len(columns())):
        column = columns()[place]
        inputs.without(column.isna().to_numpy(), f"no value of {str(column.name)!r}")


def _drop_unusable(inputs: Inputs, min_depth: float) -> None:
    if not isinstance(min_depth, numbers.Real) or not 0 <= min_depth < np.inf:
        raise ValueError(f"min_depth must be a number of reads from 0, not {min_depth!r}.")
    table = inputs.table
    others = table.select_dtypes(exclude="number")
    if texts := [name for name in others if any(isinstance(cell, str) for cell in others[name].iloc[:50])]:
        raise TypeError(f"table has text in {listing(texts)}. Keep only the parts, as io.read_table does.")
    gappy = table.columns[table.isna().mean() > _MOST_MISSING]
    inputs.dropped_parts |= dict.fromkeys(gappy, f"no value in more than {_MOST_MISSING:.0%} of the samples")
    inputs.table = table.drop(columns=gappy).astype(float)
    inputs.without(inputs.table.isna().any(axis=1).to_numpy(), "a missing amount")
    values = inputs.table.to_numpy()
    if values.size and values.min() < 0:
        raise ValueError(
            "table has negative values. Pass raw counts, proportions or concentrations, not their logs."
        )
    if values.size and (values == values.round()).all():
        totals = values.sum(1)
        inputs.without(totals < min_depth, f"under {min_depth:,.0f} reads")
        is_failed = totals[totals >= min_depth] < LEAST_DEPTH * np.median(totals)
        inputs.without(is_failed, f"under {LEAST_DEPTH:.0%} of the median count")
    elif min_depth and values.size:
        raise ValueError(
            "min_depth counts reads, but table has values that are not whole. Pass the counts, or leave it "
            "out."
        )
    _check_size(inputs)


def _check_size(inputs: Inputs) -> None:
    if len(inputs.table) < _LEAST_SAMPLES:
        lost = Counter(inputs.dropped_samples.values())
        why = "".join(f" {count} were left out for {reason}." for reason, count in lost.items())
        raise ValueError(
            f"table has {len(inputs.table)} usable samples. An analysis needs at least {_LEAST_SAMPLES}.{why}"
        )


def _code_outcome(inputs: Inputs, is_guessed: bool, positive: Any, is_settled_as_numbers: bool) -> None:
    y = inputs.y
    if isinstance(y, Survival):
        inputs.loss = _as_loss("cox") if is_guessed else inputs.loss
        inputs.taken[str(y.time.name)] = f"the outcome, with times and {int((y.event == 1).sum())} events"
        return
    values = sorted(set(y), key=str)
    is_text = not is_numeric(y) or y.dtype.kind == "b"
    if len(values) < 2:
        raise ValueError(
            f"y is {values[0]!r} for every sample, which leaves nothing to explain. Choose another."
        )
    if is_guessed and (is_text or len(values) == 2) and not is_settled_as_numbers:
        inputs.loss = _as_loss("logistic" if len(values) == 2 else "multinomial")
    if inputs.loss._outcome.is_classification:
        _code_classes(inputs, positive)
        inputs.taken[inputs.target] = f"the outcome, with {described(y.astype('category'))}"
        return
    if is_text:
        refuse_stray_text(y)
        raise ValueError(f"y holds classes ({listing(values)}), which this loss cannot fit. Leave out loss.")
    if positive is not None:
        raise ValueError(f"positive is for two classes, but y has {len(values)} values. Leave it out.")
    if inputs.loss._outcome.has_times:
        raise ValueError("y has no events, which Cox's loss needs. Pass torchlc.Survival(time, event).")
    if not np.isfinite(y).all():
        raise ValueError(f"y is infinite for {listing(y.index[np.isinf(y)])}. Mend or drop those.")
    if is_guessed and len(values) <= 5 and not is_settled_as_numbers:
        warn(
            f"y has only the values {listing(map(as_name, values))}, which are taken as amounts. For "
            f"classes, pass categorical=[{inputs.target!r}]; to confirm, numeric=[{inputs.target!r}].",
            DataWarning,
        )
    inputs.taken[inputs.target] = f"the outcome, with {described(y)}"


def _code_classes(inputs: Inputs, positive: Any) -> None:
    takes_many = inputs.loss._outcome.has_class_axis
    codes, names = class_codes(inputs.y, positive)
    sizes = np.bincount(codes)
    if len(names) > (_MOST_CLASSES if takes_many else 2) or sizes.min() < 3:
        found = listing(f"{name}: {size}" for name, size in zip(names, sizes, strict=True))
        raise ValueError(
            f"y has {len(names)} classes, too many or too small for this loss ({found}). Merge or drop some."
        )
    inputs.y = codes
    inputs.classes = names
    if takes_many:
        inputs.loss = Multinomial(names)
