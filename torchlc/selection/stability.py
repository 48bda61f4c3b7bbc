"""Stability selection (Meinshausen and Bühlmann 2010)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_choice, check_count
from .._support.frames import listing
from ..data.taxonomy import short_names
from ..exceptions import DataWarning, is_quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..penalties.theory import has_theoretical_lambda, theoretical_lambda, warn_if_lambda_0_misleads
from ..refitting.pruning import pruned
from ..refitting.refit import Refit, refit_study, void_note, void_parts
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.report import Report
from ..resampling.study import Study
from .subsampling import Plan, calibrated_lambda, half_samples


@dataclass(frozen=True, repr=False, eq=False)
class StabilitySelection(Report):
    """How often each part was selected.

    Attributes:
        frequency: (p,), the share of subsamples that selected each part.
        standard_error: (p,), its Monte Carlo error ``sqrt(f (1 - f) / n_subsamples)``.
        selected: The positions of the parts at or above `threshold`, but for pruned ones, in order.
        borderline: The positions of the parts within one standard error of the threshold.
        n_subsamples: The subsamples that count: those whose fits converged.
        rule: The rule that was used.
    """

    frequency: Tensor
    standard_error: Tensor
    selected: Tensor
    borderline: Tensor
    threshold: float
    n_subsamples: int
    rule: str
    _study: Study
    # Format 1 has none.
    _plan: Plan | None = None

    @property
    def lam(self) -> float | None:
        """The subsamples' lambda; None for the rules that follow paths."""
        return None if self._plan is None else self._plan.lam

    @cached_property
    def expected_false(self) -> float:
        """The mean count of parts that this rule selects when y is permuted, as in `null_lambda`.

        It is computed on first use, at about ten times the cost of the selection.
        """
        if self._plan is None:
            raise ValueError(
                "This result was saved without its lambda and groups, which expected_false needs. "
                "Run stability_selection again."
            )
        return self._plan.selected_from_noise(self._study, self.threshold)

    @property
    def names(self) -> list[str] | None:
        return self._study.names

    @property
    def selected_names(self) -> list[str]:
        return [self._study.labels[index] for index in self.selected.tolist()]

    @cached_property
    def _refit(self) -> Refit:
        return self._refit_with(0.0, None)

    def _refit_with(self, ridge: float, rest: bool | None) -> Refit:
        is_calibrated = self.rule == "calibrated"
        rest = True if rest is None and is_calibrated else rest
        return refit_study(self._study, self.selected, ridge, rest, may_add_ridge=is_calibrated)

    def refit(self, ridge: float = 0.0, rest: bool | None = None) -> Refit:
        """`torchlc.refit` of all samples on the selected parts.

        After the calibrated rule `rest` is True by default, and parts that separate the classes get a small
        ridge in place of an error.
        """
        return self._refit if not ridge and rest is None else self._refit_with(ridge, rest)

    @property
    def fit(self) -> Fit:
        """The model: that of `refit`."""
        return self._refit.fit

    def predict(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """The predictions of `refit`."""
        return self._refit.predict(X_new, covariates, offset=offset)

    def predict_counts(self, table: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """The same for a raw table, if X came from `prepare`."""
        return self._refit.predict_counts(table, covariates, offset=offset)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        parts = torch.arange(len(self.frequency), device=self.frequency.device)
        flags = {
            "selected": torch.isin(parts, self.selected),
            "borderline": torch.isin(parts, self.borderline),
        }
        return (
            "part",
            self._study.labels,
            {"frequency": self.frequency, "standard_error": self.standard_error, **flags},
        )

    def _shown_frame(self) -> Any:
        return self.to_frame().sort_values("frequency", ascending=False).head(len(self.selected) + 5)

    def summary(self) -> str:
        count = len(self.selected)
        labels = short_names(self._study.labels)
        found = f"{count} of {len(labels)} parts reach" if count else "No part reaches"
        lines = [f"{found} a frequency of {self.threshold:g} in {self.n_subsamples} subsamples."]
        if self.rule == "calibrated":
            lines.append(f"With y permuted, {self.expected_false:.1f} would on average.")
        order = self.frequency.argsort(descending=True, stable=True).tolist()
        lines += self._lines(order[: count + 3], "frequency", "standard_error", "selected")
        if len(self.borderline):
            names = listing(labels[index] for index in self.borderline.tolist())
            lines.append(
                f"Within one standard error of the threshold: {names}. More subsamples would settle it."
            )
        if self.rule == "calibrated":
            return "\n".join(lines)
        return "\n".join(lines + void_note(labels, void_parts(self._study, self.selected)))


@reports_failures_once
def stability_selection(
    X: Any,
    y: Any,
    n_subsamples: int = 100,
    threshold: float = 0.7,
    seed: int = 0,
    *,
    lam: float | None = None,
    rule: str | None = None,
    q: int | None = None,
    groups: Any = None,
    prune: bool = False,
    n_lams: int = 40,
    min_ratio: float = 0.01,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    **model: Any,
) -> StabilitySelection:
    """Select the parts of X (n, p) that keep being chosen in subsamples of ceil(n/2).

    Subsamples for a classifier keep the classes' shares.

    Args:
        lam: For ``rule="fixed"``; by default lambda_0 for the subsamples' size.
        rule: "calibrated" counts the support at a lambda that is found by permuting y, with
            ``standardize=True`` unless the model says otherwise. It suits every model and table. "fixed"
            counts the support at `lam`. "first" counts the first q parts to enter each subsample's path, and
            "largest" the q with the largest coefficient anywhere along it. The default is "fixed" where
            `lam` is given or the model has a lambda_0, and else "calibrated".
        q: By default ``sqrt(0.8 p)``, as Meinshausen and Bühlmann choose it, and at least 2.
        groups: (n,) labels, such as subjects. A subsample is then half of the groups, and lambda_0 is that
            for their count, since repeated samples are not independent.
        prune: Then drop, weakest first, the parts that add next to nothing to the refit: under 5% of what
            the strongest adds, and too little for the extended BIC. Shrinkage lets such parts in.
        n_lams, min_ratio: The grid of those paths, as in `path`. Of parts that enter at the same grid
            point, the larger counts as earlier.
        process_group: Share the work among these processes, which must all make the same call.
        model: The keyword arguments of `solve`.
    """
    check_count("n_subsamples", n_subsamples)
    check_count("seed", seed, 0)
    if rule is not None:
        check_choice("rule", rule, ("calibrated", "fixed", "first", "largest"))
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must be a frequency above 0 and at most 1, not {threshold!r}.")
    if lam is not None and (rule not in (None, "fixed") or np.ndim(lam)):
        raise ValueError('lam must be one number, and applies to rule="fixed" only. Leave it out.')
    study = Study(X, y, model, names)
    units = study.units(groups)
    has_lambda_0 = has_theoretical_lambda(study.loss, study.problem.penalty)
    rule = rule or ("fixed" if lam is not None or has_lambda_0 else "calibrated")
    warn_if_depth_confounds(study, units)
    members, n_units = half_samples(study, units, n_subsamples, np.random.default_rng(seed))
    if rule == "calibrated":
        study = study.changed(standardize=model.get("standardize", True))
        lam = calibrated_lambda(study, units, seed)
    elif rule == "fixed" and lam is None:
        if not has_lambda_0:
            raise ValueError('lam has no theoretical value for this model. Pass lam, or rule="calibrated".')
        lam = theoretical_lambda(n_units, study.p)
        if not is_quiet():
            warn_if_lambda_0_misleads(study.derived().spread_against_lambda_0(), 'Pass rule="calibrated".')
    n_counted = 0 if lam is not None else _parts_to_count(q, study.p, threshold)
    level = None if lam is None else float(lam.detach() if isinstance(lam, Tensor) else lam)
    plan = Plan(level, rule == "first", n_counted, n_lams, min_ratio, units, n_subsamples, seed)
    chosen, converged = plan.select(
        study, study.response.at(None)._replace(weight=members * study.weight), progress, process_group
    )
    count = int(converged.sum())
    frequency = chosen[converged].sum(0).double() / count
    error = (frequency * (1 - frequency) / count).sqrt()
    selected = (frequency >= threshold - 1e-12).nonzero()[:, 0]
    selected = (
        pruned(study, selected, len(np.unique(units[study.weight.cpu().numpy() > 0]))) if prune else selected
    )
    borderline = (((frequency - threshold).abs() <= error) & (error > 0)).nonzero()[:, 0]
    frequency = frequency.to(study.dtype)
    error = error.to(study.dtype)
    return StabilitySelection(frequency, error, selected, borderline, threshold, count, rule, study, plan)


def _parts_to_count(q: int | None, p: int, threshold: float) -> int:
    q = max(2, int(math.sqrt(0.8 * p))) if q is None else q
    check_count("q", q)
    if q > threshold * p / 2:
        warn(
            f"Each subsample selects q={q} of {p} parts, so parts can pass the threshold by chance alone. "
            "Lower q, or choose the model with cross_validate.",
            DataWarning,
        )
    return q
