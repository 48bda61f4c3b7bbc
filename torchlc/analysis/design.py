"""What the metadata shows of a study's design: subjects that repeat, batches, and cages."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import DataWarning, UntestableError, warn
from ..inference.contrasts import orthonormal, sum_by
from ..io.coding import is_numeric
from ..io.text.sheet import SUBJECT_LABEL
from ..resampling.study import Study
from .inputs import Inputs

# With fewer groups than this, folds and half-samples hold too few to mean anything.
LEAST_GROUPS = 10
# A covariate with no more samples than this for each of its values marks pairs or subjects.
_MOST_IN_A_BLOCK = 4
# A link counts from so many standard errors, which allows for the dozens of columns that are tried.
_CLEAR = 3.5
_MATTERS = 0.01
_AXES = 20
_MOST_SAMPLES = 1500
_MOST_PARTS = 500
# A column that explains this share of the composition holds subjects, however many samples each has.
_ALIKE = 0.1
_VERY_ALIKE = 0.35
_SMALL_GROUP = 6
_COPY = 0.9
_USUAL = 0.6
_MORE_THAN_A_COPY = 0.05
# Such a name says that repeats are subjects, even where their samples happen to be unlike.


def why_no_model(inputs: Inputs) -> str:
    """A reason to give the associations alone, or nothing."""
    if "time" in inputs.by_sample:
        return "a model predicts single samples, and the question is how they change over time"
    groups = inputs.by_sample.get("groups")
    count = len(inputs.table) if groups is None else groups.nunique()
    if count >= LEAST_GROUPS:
        return ""
    what = "samples"
    if groups is not None:
        what = f"values of {groups.name or 'groups'}"
        codes = np.unique(groups, return_inverse=True)[1]
        if len(codes) > 2 * _SMALL_GROUP * count and not _is_fixed_within(_response(inputs), codes):
            warn(
                f"groups has only {count} labels, with many samples each. If they are studies, sites or "
                f"batches, pass cohorts={str(groups.name or 'groups')!r} in its place.",
                DataWarning,
            )
    return f"{count} {what} are too few: it takes {LEAST_GROUPS} to choose a model and then test it"


def _too_few(name: str, count: int, target: str) -> str:
    return (
        f"{name!r} determines {target}, so its {count} values are the independent units, and not the "
        f"samples. An analysis of the samples shows how those {count} differ, but cannot tell {target} from "
        f"{name}. To test each part between the {count}, pass groups={name!r}."
    )


def warn_of_pairs(inputs: Inputs) -> None:
    """A held-out sample leaves its pair's coefficient to its partner, which turns its prediction round."""
    for name, levels in inputs.levels.items():
        if levels and len(levels) > 3 and len(inputs.table) <= _MOST_IN_A_BLOCK * len(levels):
            warn(
                f"The covariate {str(name)!r} has {len(levels)} values in {len(inputs.table)} samples, so it "
                "seems to mark pairs or subjects. A model cannot learn their levels from so few, and its "
                f"held-out score can fall below chance. Pass groups={str(name)!r} in its place.",
                DataWarning,
            )


def check_testable(inputs: Inputs) -> None:
    """Refuse a covariate, or cohorts, that leave nothing of y to explain."""
    labels = {}
    for name, levels in inputs.levels.items():
        if levels and len(levels) > 1:
            indicators = inputs.by_sample["covariates"][[f"{name}={level}" for level in levels[1:]]]
            labels[str(name)] = indicators.to_numpy() @ np.arange(1, len(levels))
        elif levels is None and inputs.by_sample["covariates"][name].nunique() == 2:
            labels[str(name)] = inputs.by_sample["covariates"][name]
    if (cohorts := inputs.by_sample.get("cohorts")) is not None:
        labels[str(cohorts.name or "cohorts")] = cohorts
    for name, values in labels.items():
        if _is_fixed_within(_response(inputs), np.unique(values, return_inverse=True)[1]):
            raise UntestableError(
                f"{name!r} determines {inputs.target}, so nothing can be tested beside it. Without it, an "
                f"analysis shows how its values differ, but cannot tell {inputs.target} from {name}."
            )


def _response(inputs: Inputs) -> np.ndarray:
    return np.asarray(getattr(inputs.y, "time", inputs.y), dtype=float)


def _is_fixed_within(response: np.ndarray, codes: np.ndarray) -> bool:
    one_each = np.zeros(codes.max() + 1)
    one_each[codes] = response
    return bool((one_each[codes] == response).all())


@dataclass
class _Link:
    """The share of variance that a column explains beyond chance, and that in standard errors."""

    share: float
    z: float

    @classmethod
    def of(cls, values: np.ndarray, free: np.ndarray, column: np.ndarray, is_label: bool) -> "_Link":
        """For `values` (n, k) beside `free` (n, q). A label's column holds codes."""
        basis = orthonormal(free)
        left = values - basis @ (basis.T @ values)
        n_left = len(values) - basis.shape[1]
        total = (left**2).sum()
        if is_label:
            df = column.max()
            explained = (sum_by(column, left) ** 2 / np.bincount(column)[:, None]).sum()
        else:
            own = column - basis @ (basis.T @ column)
            df = 1
            explained = ((own @ left) ** 2).sum() / max(own @ own, 1e-12 * (column @ column))
        if not (0 < df < n_left and total > 1e-12 * (values**2).sum()):
            return cls(0.0, 0.0)
        ratio = explained / df / max((total - explained) / (n_left - df), 1e-12 * total)
        # An F statistic whose columns count as so many independent ones, made normal after Paulson.
        spectrum = np.linalg.eigvalsh(left.T @ left)
        a, b = 2 / (9 * spectrum.sum() ** 2 / (spectrum**2).sum() * np.array([df, n_left - df]))
        root = ratio ** (1 / 3)
        z = ((1 - b) * root - (1 - a)) / np.sqrt(a + b * root**2)
        return cls(1 - (1 - explained / total) * n_left / (n_left - df), z)


def warn_of_unused(metadata: Any, inputs: Inputs, study: Study) -> None:
    """Name the column within which samples repeat, and the one that goes with both y and the parts."""
    rows = np.arange(len(inputs.table))
    if has_groups := "groups" in inputs.by_sample:
        # One sample of each subject, or every trait of the subjects would seem to matter.
        rows = np.unique(inputs.by_sample["groups"], return_index=True)[1]
    axes = _principal_axes(study.X.numpy())[rows]
    response = _response(inputs)[rows]
    regressors = study.outcome._regressors(study.observed, study.null_residuals).numpy()[rows]
    free = (
        np.ones((len(study.y), 1))
        if study.covariates is None
        else np.c_[np.ones(len(study.y)), study.covariates]
    )
    sheet = metadata.rename(index=str)
    sheet = sheet[~sheet.index.duplicated()].reindex(inputs.table.index[rows])
    repeats = []
    cages = []
    batches = []
    for name, column in sheet.items():
        known = column.notna().to_numpy()
        if not all(isinstance(cell, Hashable) for cell in column):
            continue
        if str(name) in inputs.taken or known.mean() < 0.7 or column.nunique() < 2:
            continue
        values = column[known]
        beside = free[rows][known]
        y = regressors[known]
        codes = np.unique(values.astype(str), return_inverse=True)[1]
        n_levels = codes.max() + 1
        is_number = is_numeric(values)
        is_whole = not is_number or (values == values.round()).all()
        is_label = is_whole and n_levels <= 0.9 * len(codes)
        with_parts = _Link.of(axes[known], np.c_[beside, y], codes, True) if is_label else _Link(0.0, 0.0)
        adds_much = with_parts.z > _CLEAR and with_parts.share > _MORE_THAN_A_COPY
        if _is_copy(values, codes, response[known], inputs.classes is not None, adds_much):
            continue
        if is_label:
            with_y = _Link.of(y, beside, codes, True)
            is_fixed = _is_fixed_within(response[known], codes) and with_y.z > _CLEAR
            is_small = len(codes) <= _SMALL_GROUP * n_levels
            is_alike = with_parts.z > _CLEAR and with_parts.share > (_ALIKE if is_small else _VERY_ALIKE)
            is_subject = n_levels >= LEAST_GROUPS and (is_alike or SUBJECT_LABEL.fullmatch(str(name)))
            if not has_groups and (is_fixed or is_subject):
                repeats.append((with_parts.share + is_fixed, n_levels, str(name)))
                continue
            if is_fixed:
                # It holds several subjects, and as a cohort or a covariate would leave nothing to test.
                cages.append((n_levels, str(name)))
                continue
            if _is_confounder(with_parts, with_y) and len(codes) >= 4 * n_levels:
                is_trait = (
                    is_number
                    and _Link.of(y, beside, values.to_numpy(float), False).share > 0.7 * with_y.share
                )
                batches.append(
                    (with_parts.share * with_y.share, n_levels, str(name), is_trait and n_levels > 12)
                )
                continue
        if is_number:
            ranks = values.rank().to_numpy()
            links = _Link.of(axes[known], np.c_[beside, y], ranks, False), _Link.of(y, beside, ranks, False)
            if _is_confounder(*links):
                batches.append((links[0].share * links[1].share, n_levels, str(name), True))
    if repeats:
        _warn_of_repeats(*max(repeats)[1:], inputs)
    if cages:
        _warn_of_cages(*max(cages), inputs)
    # Until the subjects are named, each of their traits would pass for a batch.
    if batches and not (repeats and max(repeats)[1] < len(rows) / 2):
        _warn_of_batch(*max(batches)[1:], inputs.target)


def _is_confounder(with_parts: _Link, with_y: _Link) -> bool:
    """In a large study, a link can be clear and yet too weak to matter."""
    return min(with_parts.z, with_y.z) > _CLEAR and min(with_parts.share, with_y.share) > _MATTERS


def _principal_axes(X: np.ndarray) -> np.ndarray:
    """The samples' scores (n, k) on the leading axes. Those come from a share of a large table."""
    X = X[:, np.argsort(-X[:_MOST_SAMPLES].std(0), kind="stable")[:_MOST_PARTS]]
    X = X - X.mean(0)
    return X @ np.linalg.svd(X[:: len(X) // _MOST_SAMPLES + 1], full_matrices=False)[2][:_AXES].T


def _is_copy(
    values: Any, codes: np.ndarray, response: np.ndarray, has_classes: bool, adds_much: bool
) -> bool:
    """Whether a column restates the outcome: in other words, in stages, in bins, or as what was binned.

    `adds_much` says that its values differ in their parts beyond the outcome, as subjects and cohorts do.
    """
    if (
        is_numeric(values)
        and abs(np.corrcoef(values.rank(), values.to_frame().assign(y=response)["y"].rank())[0, 1]) > _COPY
    ):
        return True
    if has_classes:
        classes = np.unique(response, return_inverse=True)[1]
        is_scale = is_numeric(values) and values.nunique() > 12 and not adds_much
        if is_scale and _lie_apart(values.to_numpy(float), classes):
            return True
        table = np.zeros((codes.max() + 1, classes.max() + 1))
        np.add.at(table, (codes, classes), 1)
        chance = table.sum(0).max()
        tells_class = table.max(1).sum() - chance >= _COPY * (len(codes) - chance)
        # Cages come several to a class, and in like sizes. In a copy some class has one usual value.
        has_one_value = (table.max(0) > (_COPY if adds_much else _USUAL) * table.sum(0)).any()
        follows_class = table.max(0).sum() - table.sum(1).max() >= _COPY * (len(codes) - table.sum(1).max())
        return bool((tells_class and has_one_value) or follows_class)
    return _lie_apart(response, codes) and not _is_fixed_within(response, codes)


def _lie_apart(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether each code covers a range of the values that is its own."""
    in_order = codes[np.lexsort((codes, values))]
    return bool(np.count_nonzero(np.diff(in_order)) <= codes.max() + (1 - _COPY) / 4 * len(np.unique(values)))


def _warn_of_repeats(count: int, name: str, inputs: Inputs) -> None:
    if count < LEAST_GROUPS:
        return warn(_too_few(name, count, inputs.target), DataWarning)
    return warn(
        f"{name!r} has {count} values in {len(inputs.table)} samples, so subjects seem to repeat. Their "
        f"samples are not independent, and noise can then pass for a signal. Pass groups={name!r}.",
        DataWarning,
    )


def _warn_of_cages(count: int, name: str, inputs: Inputs) -> None:
    subjects = str(inputs.by_sample["groups"].name or "groups")
    warn(
        f"{name!r} determines {inputs.target}, and holds several values of {subjects!r}. What those share "
        f"can pass for an effect, so its {count} values are the independent units. Pass groups={name!r} in "
        "its place.",
        DataWarning,
    )


def _warn_of_batch(count: int, name: str, is_trait: bool, target: str) -> None:
    remedy = f"To adjust for it, pass covariates=[{name!r}], unless it is a consequence of {target}."
    if not is_trait:
        remedy = (
            f"If its {count} values are studies, sites or batches, pass cohorts={name!r}; else make it a "
            f"covariate, unless it is a consequence of {target}."
        )
    warn(
        f"{name!r} goes with both {target} and the parts, so it may be what the findings reflect. {remedy}",
        DataWarning,
    )
