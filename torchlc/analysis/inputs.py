"""The samples and parts that an analysis can use, and the kind of its outcome."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.frames import align_rows, as_pandas, is_frame, is_pandas, listing, row_names
from .._support.optional import require
from ..exceptions import DataWarning, warn
from ..io.joining import _encode, _levels, _refuse_stray_text
from ..losses import Loss, Multinomial, Survival, _as_loss

_REFERENCE = re.compile(
    r"no|non.*|neg.*|healthy|control|ctrl|hc|normal|well|false|placebo|untreated", re.IGNORECASE
)
_SUBJECT = re.compile(
    r"(host_?)?(subject|patient|participant|individual|person|donor|infant|child|mouse|animal|cage)"
    r"[ _.]?(id|no|number)?|study_?id",
    re.IGNORECASE,
)
# A sample with less than this share of the median count has failed, and is nearly all zeros.
_LEAST_DEPTH = 0.01
_MOST_MISSING = 0.1
_MOST_CLASSES = 20


@dataclass
class Inputs:
    """DataFrames and Series with the same ids. `y` is as `solve` takes it; `classes` names its codes."""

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

    def as_trained(self, table: Any, covariates: Any) -> tuple[Any, Any]:
        """New data with the names and the coding of these."""
        pandas, table, covariates = require("pandas", "analyse"), as_pandas(table), as_pandas(covariates)
        if is_frame(table):
            table = table.rename(columns=str).drop(columns=list(self.dropped_parts), errors="ignore")
        else:
            table = pandas.DataFrame(np.asarray(table), columns=self.columns)[self.table.columns]
        if covariates is not None and not is_pandas(covariates):
            covariates = pandas.DataFrame(
                np.asarray(covariates).reshape(len(table), -1), table.index, list(self.levels)
            )
        if covariates is not None:
            covariates = _encode(pandas.DataFrame(covariates), self.levels)
        return table, covariates

    def without(self, is_dropped: np.ndarray, why: str) -> None:
        self.dropped_samples |= dict.fromkeys(self.table.index[is_dropped], why)
        self.table, self.y = self.table[~is_dropped], self.y[~is_dropped]
        self.by_sample = {name: values[~is_dropped] for name, values in self.by_sample.items()}


def read_inputs(table: Any, y: Any, loss: Any, positive: Any, **by_sample: Any) -> Inputs:
    pandas, table = require("pandas", "analyse"), as_pandas(table)
    ids = row_names(table)
    if not is_frame(table):
        if np.ndim(table) != 2:
            raise TypeError(
                "table must be a DataFrame or an array of samples by parts. Read a file with io.read_table."
            )
        table = pandas.DataFrame(np.asarray(table)).add_prefix("part ")
    table = (
        pandas.DataFrame(
            table.to_numpy(), ids or list(map(str, range(len(table)))), list(map(str, table.columns))
        )
        if ids is None
        else table.set_axis(ids).rename(columns=str)
    )

    def labelled(name: str, values: Any) -> Any:
        if values is None:
            return None
        values = align_rows(name, as_pandas(values), ids)
        if len(values) != len(table):
            raise ValueError(
                f"{name} must have an entry for each of the {len(table)} samples, but has {len(values)}."
            )
        if not is_pandas(values):
            array = np.asarray(values)
            values = (
                pandas.DataFrame(array).add_prefix("covariate ")
                if array.ndim == 2
                else pandas.Series(array, name=name)
            )
        return values.set_axis(table.index)

    given = {name: labelled(name, values) for name, values in by_sample.items() if values is not None}
    if "covariates" in given and not is_frame(given["covariates"]):
        given["covariates"] = given["covariates"].to_frame()
    if isinstance(y, Survival):
        y = Survival(*(labelled(name, values) for name, values in vars(y).items()))
        columns, target = [values for values in vars(y).values() if values is not None], y.event.name
    else:
        y = labelled("y", y)
        y = y.iloc[:, 0] if is_frame(y) and y.shape[1] == 1 else y
        if is_frame(y):
            raise ValueError(
                "y must be one column. For times and events, pass torchlc.Survival(time, event)."
            )
        columns, target = [y], y.name
    inputs = Inputs(
        table, y, _as_loss(loss or "ls"), str(target or "y"), None, given, {}, {}, {}, list(table.columns)
    )
    inputs.without(
        pandas.concat([*columns, *given.values()], axis=1).isna().any(axis=1).to_numpy(),
        "a missing response, covariate or group",
    )
    _drop_unusable(inputs)
    _code_outcome(inputs, loss is None, positive)
    if "groups" in given and (count := inputs.by_sample["groups"].nunique()) < 10:
        raise ValueError(f"groups has {count} labels, and needs at least 10. So few levels make a covariate.")
    if "offset" in given and inputs.by_sample["offset"].abs().max() > 50:
        raise ValueError("offset is too large for a log. Pass the log of each sample's exposure.")
    if (covariates := inputs.by_sample.get("covariates")) is not None:
        inputs.levels = {name: _levels(covariates[name]) for name in covariates}
        inputs.by_sample["covariates"] = _encode(covariates, inputs.levels)
    return inputs


def _drop_unusable(inputs: Inputs) -> None:
    table = inputs.table
    if texts := [
        name
        for name in table.select_dtypes(exclude="number")
        if any(isinstance(cell, str) for cell in table[name].iloc[:50])
    ]:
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
        inputs.without(
            totals < _LEAST_DEPTH * np.median(totals), f"under {_LEAST_DEPTH:.0%} of the median count"
        )
    if len(inputs.table) < 10:
        raise ValueError(f"table has {len(inputs.table)} usable samples. An analysis needs at least 10.")


def _code_outcome(inputs: Inputs, is_guessed: bool, positive: Any) -> None:
    y = inputs.y
    if isinstance(y, Survival):
        inputs.loss = _as_loss("cox") if is_guessed else inputs.loss
        return
    values, is_text = (
        sorted(set(y), key=lambda value: (isinstance(value, str), value)),
        y.infer_objects().dtype.kind not in "iuf",
    )
    if len(values) < 2:
        raise ValueError(
            f"y is {values[0]!r} for every sample, which leaves nothing to explain. Choose another."
        )
    if is_guessed and (is_text or len(values) == 2):
        inputs.loss = _as_loss("logistic" if len(values) == 2 else "multinomial")
    outcome = inputs.loss._outcome
    if not outcome.is_classification:
        if positive is not None and not is_text:
            raise ValueError(f"positive is for two classes, but y has {len(values)} values. Leave it out.")
        if outcome.has_times:
            raise ValueError("y has no events, which Cox's loss needs. Pass torchlc.Survival(time, event).")
        if not is_text and not np.isfinite(y.astype(float)).all():
            raise ValueError(
                f"y is infinite for {listing(y.index[np.isinf(y.astype(float))])}. Mend or drop those."
            )
        if is_text:
            raise ValueError(
                f"y holds classes ({listing(values)}), which this loss cannot fit. Leave out loss."
            )
        if is_guessed and len(values) <= 5:
            warn(
                f"y has only the values {listing(values)}, which are taken as amounts. "
                "For classes, pass loss='multinomial'.",
                DataWarning,
            )
        inputs.y = y.astype(float)
        return
    if is_text:
        _refuse_stray_text(y)
    names = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    sizes = [int((y == value).sum()) for value in values]
    if len(values) > (_MOST_CLASSES if outcome.has_class_axis else 2) or min(sizes) < 3:
        found = listing(f"{name}: {size}" for name, size in zip(names, sizes, strict=True))
        raise ValueError(
            f"y has {len(values)} classes, too many or too small for this loss ({found}). Merge or drop some."
        )
    if positive is not None and (str(positive) not in names or len(names) > 2):
        raise ValueError(f"positive must be one of two classes, but is {positive!r} among {listing(names)}.")
    if len(names) == 2 and (
        names[0] == str(positive) if positive is not None else _REFERENCE.fullmatch(names[1])
    ):
        values, names = values[::-1], names[::-1]
    inputs.y, inputs.classes = y.astype(object).map(values.index).astype(int), names
    if outcome.has_class_axis:
        inputs.loss = Multinomial(names)


def warn_if_subjects_repeat(metadata: Any, ids: Any) -> None:
    for name in metadata.columns:
        column = metadata[name].rename(index=str).reindex(ids).dropna()
        if _SUBJECT.fullmatch(str(name)) and 3 < column.nunique() < 0.9 * len(column):
            warn(
                f"{name!r} has {column.nunique()} values in {len(column)} samples, so subjects seem to "
                "repeat. Their samples are not independent, and noise can then pass for a signal. "
                f"Pass groups={name!r}.",
                DataWarning,
            )
            return
