"""Which parts change with an outcome, each on its own."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import on_host
from .._support.frames import align_rows, as_pandas, is_frame, is_pandas, listing, row_names
from ..data.preparation import as_table, read_amounts
from ..data.taxonomy import short_names
from ..exceptions import DataWarning, UntestableError, is_quiet, quiet, warn
from ..io.coding import class_codes, encode, levels_of
from ..losses import Loss, Multinomial, Survival, _as_loss
from ..resampling.report import Report
from ..resampling.study import Study
from .contrasts import Contrast, sum_by
from .reference import Changes, changes
from .tails import adjusted, quantile, student_tail

_COLUMNS = ("effect", "lower", "upper", "p_value", "q_value", "prevalence", "abundance")
_LEAST_CARRIERS = 3
# A finding is marked if the samples that have the part are so few, or typically have so few reads of it.
_FEW_CARRIERS, _FEW_READS = 10, 3
# Depth is named where it differs by this factor between high and low y, at so many standard errors.
_DEPTH_FACTOR, _DEPTH_Z = 1.5, 3.5
_SHOWN = 20
_RELATIVE = "changes against the other parts only, and not as a share of the sample"


@dataclass(frozen=True, repr=False, eq=False)
class Associations(Report):
    """How each part changes with y, against the parts that do not change.

    Attributes:
        effect: (p,), the natural log of the factor by which the part changes, as `effect_meaning` says;
            likewise its interval `lower` to `upper`, `p_value` and `q_value`. They are NaN for a part that
            is too rare to test.
        prevalence: (p,), the share of the samples that have the part.
        abundance: (p,), its mean share of a sample.
        names: Those of the parts.
        directions: Each part's change in words.
        cautions: By name, for parts whose result rests on few reads, on few samples, or on the others'
            shares.
        is_within: Whether each subject was compared with itself.
    """

    effect: Tensor
    lower: Tensor
    upper: Tensor
    p_value: Tensor
    q_value: Tensor
    prevalence: Tensor
    abundance: Tensor
    names: list[str]
    directions: list[str]
    cautions: dict[str, str]
    effect_meaning: str
    is_within: bool
    level: float

    @property
    def associated(self) -> list[str]:
        """The names of the parts with a q-value below ``1 - level``, the most significant first."""
        return [self.names[row] for row in self._ranking()[: int((self.q_value < 1 - self.level).sum())]]

    def _ranking(self) -> list[int]:
        return self.p_value.nan_to_num(2.0).argsort(stable=True).tolist()

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "part", self.names, {key: getattr(self, key) for key in _COLUMNS}

    def _shown_frame(self) -> Any:
        return self.to_frame().iloc[self._ranking()[: len(self.associated) + 3]]

    def summary(self) -> str:
        count, tested = len(self.associated), int(self.p_value.isfinite().sum())
        verb = "changes" if count < 2 else "change"
        head = f"{count or 'None'} of {tested} parts {verb} at a q-value below {1 - self.level:.2g}."
        lines = [f"{head} An effect is {self.effect_meaning}."]
        rows, short = self._ranking()[: min(count, _SHOWN) or 3], short_names(self.names)
        lines += self._lines(rows, "effect", "lower", "upper", "q_value", "prevalence")
        lines += [f"  and {count - _SHOWN} more; see to_frame()"] * (count > _SHOWN)
        for row in rows[:count]:
            if caution := self.cautions.get(self.names[row]):
                lines.append(f"{short[row]} {caution}.")
        if untested := len(self.names) - tested:
            lines.append(f"Too rare to test: {untested} of the parts.")
        return "\n".join(lines)


def associations(
    table: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    *,
    loss: str | Loss | None = None,
    offset: Any = None,
    positive: Any = None,
    min_prevalence: float = 0.1,
    level: float = 0.95,
) -> Associations:
    """Test each part of a raw table (n, p) for a change with y (n,), against the parts that do not change.

    With s a part's share, f its floor and R the reference, its effect is the least-squares slope on y of::

        log(s + f) / c  -  sum over R of log(s + f) / sum over R of c,      c = mean(s / (s + f))

    R holds the common parts near the commonest slope. So it is assumed that the largest set of parts that
    move alike is the one that does not change. Counts are first thinned to an equal depth at every y. Among
    30 parts or more, what chance has tilted along the axes on which they move together is taken off.

    Args:
        table: Counts, proportions or concentrations, and not their logs.
        y: Numbers, labels of classes, counts with ``loss="poisson"``, or a `Survival`. Of several classes,
            each is compared with the others, and a part gets its clearest one, with Bonferroni's correction.
        covariates: (n, q), numbers or categories.
        groups: (n,) labels, such as subjects. Where y varies within them, each is compared with itself,
            unless y is a `Survival`.
        loss: Says what y is. By default text and two values are classes.
        offset: (n,), for counts.
        positive: Of two classes, the one that a positive effect is for.
        min_prevalence: Test the parts that are present in at least this share of the samples.
        level: That of the intervals.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if not isinstance(min_prevalence, numbers.Real) or not 0 <= min_prevalence <= 1:
        raise ValueError(f"min_prevalence must be a share from 0 to 1, not {min_prevalence!r}.")
    y, covariates, offset = map(on_host, (y, covariates, offset))
    if isinstance(y, Survival):
        y = Survival(*map(on_host, (y.time, y.event, y.start, y.strata)))
    frame = as_table(table)
    values, names = read_amounts(frame)
    if not values.sum(1).all():
        raise ValueError(f"table has nothing in sample {frame.index[values.sum(1) == 0][0]!r}. Remove it.")
    ids = row_names(frame) if is_frame(as_pandas(table)) else None
    study, classes, target = _read_study(len(values), ids, y, covariates, loss, offset, positive)
    units = np.unique(study.units(align_rows("groups", as_pandas(groups), ids)), return_inverse=True)[1]
    carriers = (values > 0).sum(0)
    is_tested = (carriers / len(values) >= min_prevalence) & (carriers >= _LEAST_CARRIERS)
    if is_tested.sum() < 2:
        raise ValueError(f"min_prevalence={min_prevalence} leaves under two parts to compare. Lower it.")

    # The rare parts stay out of a sample's total, unless it has nothing else.
    tested = values[:, is_tested]
    is_empty = ~tested.any(1)
    tested[is_empty, tested.sum(0).argmax()] = values[is_empty].sum(1)
    counts = _as_counts(tested)
    free = np.zeros((len(values), 0)) if study.covariates is None else study.covariates.numpy()
    regressors = study.outcome._regressors(study.y, study.null_residuals).numpy().T
    found, fits = [], []
    for x in regressors:
        contrast = Contrast(x, free, units, is_pooled=study.outcome.has_times)
        if not contrast.is_testable:
            raise UntestableError(
                "y does not vary beyond the covariates, or only in one or two samples or groups, so no part "
                "can be tested. Leave out a covariate that determines y."
            )
        found.append(changes(tested if counts is None else counts, counts is not None, x, contrast))
        fits.append(contrast)
    if counts is not None and not is_quiet():
        _warn_of_depth(found, regressors)

    dfs = [fit.df for fit in fits]
    columns, clearest = _tests(found, dfs, level)
    whole = torch.full((len(columns), len(names)), torch.nan, dtype=torch.float64)
    whole[:, torch.from_numpy(is_tested)] = columns
    directions = [""] * len(names)
    for part, effect, code in zip(
        np.flatnonzero(is_tested), columns[0].numpy(), clearest.tolist(), strict=True
    ):
        directions[part] = study.outcome._change(effect, code, target, classes)
    effect, lower, upper, p_value = whole
    tested_names = [names[part] for part in np.flatnonzero(is_tested)]
    if not is_quiet() and not (adjusted(columns[3]) < 1 - level).any():
        _warn_of_joint_shift(found, dfs, level, tested_names)
    is_relative = np.array([own.is_relative for own in found])[clearest, np.arange(len(clearest))]
    cautions = {name: _RELATIVE for name, flag in zip(tested_names, is_relative, strict=True) if flag}
    return Associations(
        effect,
        lower,
        upper,
        p_value,
        adjusted(p_value),
        torch.from_numpy(carriers / len(values)),
        torch.from_numpy((values / values.sum(1, keepdims=True)).mean(0)),
        names,
        directions,
        cautions | _cautions(tested, counts, units, tested_names),
        study.outcome._effect_meaning(target, classes),
        all(fit.is_within for fit in fits),
        level,
    )


def _read_study(
    n: int, ids: list[str] | None, y: Any, covariates: Any, loss: Any, offset: Any, positive: Any
) -> tuple[Study, list[str] | None, str]:
    """The study without its parts, the names of y's classes, and y's own."""
    blank = as_table(np.zeros((n, 1)))
    # Without ids, everything goes by position.
    frame, pandas_frame = blank.set_axis(ids) if ids else blank.to_numpy(), type(blank)
    if (covariates := as_pandas(covariates)) is not None:
        given = covariates if is_pandas(covariates) else np.asarray(covariates)
        sheet = pandas_frame(given).infer_objects()
        covariates = encode(sheet, {name: levels_of(sheet[name]) for name in sheet})
        covariates = covariates if is_pandas(given) else covariates.to_numpy()
    classes, target = None, "y"
    if isinstance(y, Survival):
        loss = loss or "cox"
    else:
        y = align_rows("y", as_pandas(y), ids)
        column = pandas_frame(y if is_pandas(y) else np.asarray(y))
        if column.shape != (n, 1):
            raise ValueError(
                f"y must have an entry for each of the {n} samples, but has shape {column.shape}."
            )
        column, target = column.iloc[:, 0].infer_objects(), str(getattr(y, "name", None) or "y")
        if column.isna().any():
            raise ValueError(f"y is missing for {int(column.isna().sum())} of the samples. Leave those out.")
        if column.nunique() < 2:
            raise ValueError(
                "y is the same for every sample, which leaves nothing to explain. Choose another."
            )
        if loss is None and (column.dtype.kind not in "iuf" or column.nunique() == 2):
            loss = "logistic" if column.nunique() == 2 else "multinomial"
        y = column.to_numpy()
        if _as_loss(loss or "ls")._outcome.is_classification:
            codes, classes = class_codes(column, positive)
            y, loss = codes.to_numpy(), "logistic" if len(classes) == 2 else Multinomial(len(classes))
    if positive is not None and classes is None:
        raise ValueError("positive is for two classes, which y does not have. Leave it out.")
    with quiet():
        study = Study(frame, y, {"loss": loss or "ls", "covariates": covariates, "offset": offset})
    study.refuse_offset()
    return study, classes, target


def _as_counts(table: np.ndarray) -> np.ndarray | None:
    """The reads: as they are, or behind proportions whose least entry in each sample is one read."""
    if (table == table.round()).all():
        return table
    multiples = table / np.where(table > 0, table, np.inf).min(1, keepdims=True)
    is_whole = (np.abs(multiples - multiples.round()) < 1e-2) | (multiples > 100)
    has_small = ((multiples > 1.5) & (multiples <= 100)).any(1)
    return multiples.round() if is_whole.all() and has_small.mean() > 0.5 else None


def _tests(found: list[Changes], dfs: list[float], level: float) -> tuple[Tensor, Tensor]:
    """The effect, its interval and the p-value (4, p) for each part's clearest regressor, and which that
    is."""
    columns = []
    for own, df in zip(found, dfs, strict=True):
        effect, error = torch.from_numpy(own.effect), torch.from_numpy(own.error)
        tail = student_tail(effect.new_tensor([df]))
        reach = quantile(tail, (1 - level) / len(found), effect[:1]) * error
        columns.append(
            torch.stack([effect, effect - reach, effect + reach, len(found) * tail((effect / error).abs())])
        )
    stacked = torch.stack(columns)
    clearest = stacked[:, 3].argmin(0)
    chosen = stacked.gather(0, clearest.expand(1, 4, -1))[0]
    chosen[3].clamp_(max=1)
    return chosen, clearest


def _warn_of_joint_shift(found: list[Changes], dfs: list[float], level: float, names: list[str]) -> None:
    """Where no part is named only because the tilt was taken off, "no change" would say too much."""
    tilted = [replace(own, effect=own.tilted[0], error=own.tilted[1]) for own in found]
    p_value = _tests(tilted, dfs, level)[0][3]
    if count := int((adjusted(p_value) < 1 - level).sum()):
        leading = short_names([names[part] for part in p_value.argsort()[:count].tolist()])
        warn(
            f"Parts that move together shift with y as a block, led by {listing(leading)}. A chance excess "
            "of one community type could do that, so none is named on its own. More samples would tell.",
            DataWarning,
        )


def _warn_of_depth(found: list[Changes], regressors: np.ndarray) -> None:
    factor = 1.0
    for own, x in zip(found, regressors, strict=True):
        if abs(own.depth_slope) > _DEPTH_Z * own.depth_error:
            # The gap between two classes, or between the upper and the lower half of a number.
            gap = x[x > x.mean()].mean() - x[x <= x.mean()].mean()
            factor = max(factor, math.exp(abs(own.depth_slope) * gap))
    if factor > _DEPTH_FACTOR:
        warn(
            f"y follows the samples' sequencing depth, which differs by a factor of {factor:.1f}. The test "
            "of each part allows for that. But depth decides which counts are 0, so a model can predict "
            "from that alone. To adjust it, pass covariates=torchlc.log_depth(counts).",
            DataWarning,
        )


def _cautions(
    table: np.ndarray, counts: np.ndarray | None, units: np.ndarray, names: list[str]
) -> dict[str, str]:
    cautions, what = {}, "samples" if units.max() + 1 == len(units) else "subjects"
    is_present = table > 0
    n_carriers = sum_by(units, is_present).astype(bool).sum(0)
    for part in np.flatnonzero(n_carriers < min(_FEW_CARRIERS, units.max() / 2)):
        cautions[names[part]] = f"rests on the {n_carriers[part]} {what} that have it"
    if counts is not None:
        has_few = 2 * (is_present & (counts <= _FEW_READS)).sum(0) > is_present.sum(0)
        for part in np.flatnonzero(has_few):
            cautions[names[part]] = (
                f"rests on a few reads: {_FEW_READS} at most, in most samples that have it"
            )
    return cautions
