"""The result of `analyse`."""

import os
from dataclasses import dataclass

from .findings import Findings
from .output import write_output


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Findings):
    """What `analyse` found. Print it, or `save` its report.

    Attributes:
        selection: The `StabilitySelection`.
        refit: The `Refit` on what was selected; without a signal, on no part.
        fit: The `Fit` that predicts: the refit's, or a penalised one of all parts.
        evaluation: The held-out `Evaluation` of the whole procedure behind `fit`.
        selected_alone: The same score for `refit`.
        baseline: The same score without any part, from the covariates alone.
        p_value: Of the permutation test for "no log-ratio is related to y beyond the covariates".
        has_signal: Whether that is at most 0.05; or 0.005, if the parts predict no better than `baseline`.
        members: The parts behind each selected name, which may be a clade.
        inference: The result of `debias`, or None; `why_no_intervals` then says why.
        warnings: The text of those that were given.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, result.json, model.pt and CSV tables. A failure leaves earlier ones whole."""
        write_output(self, folder)
