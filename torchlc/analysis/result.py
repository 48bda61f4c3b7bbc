"""The result of `analyse`."""

import os
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._support.host import on_the_host
from .findings import Findings
from .output import write_output
from .prediction import Predictor


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Findings):
    """What `analyse` found. Print it, or `save` its report.

    Attributes:
        associations: The `Associations`: how each part changes with y. None if y cannot be tested.
        selection: The `StabilitySelection` of the signature.
        refit: The `Refit` on what was selected; without a signal, on no part.
        fit: The `Fit` that predicts: the refit's, or a penalised one of all parts. It needs no cohort.
        evaluation: The held-out `Evaluation` of the whole procedure behind `fit`. Its standard error is that
            of drawing the samples again.
        held_out_by_cohort: Each cohort's score, by a model that never saw it.
        selected_alone: The same score as in `evaluation`, for `refit`.
        baseline: The same score without any part, from the covariates alone.
        p_value: Of the permutation test for "no log-ratio is related to y beyond the covariates".
        has_signal: Whether that is at most 0.05; or 0.005, if the parts predict no better than `baseline`.
        members: The parts behind each selected name, which may be a clade.
        inference: The result of `debias`, or None; `why_no_intervals` then says why.
        rests_on: For each selected name, the ids of a few samples without which the penalised fit of all
            samples loses it; see `influence`. None if no such samples were found, and [] if that fit lacks
            it.
        why_no_model: Empty, unless the associations are all that there is. Then the fields from `selection`
            to `p_value` are None or NaN, and nothing can be predicted.
        warnings: The text of those that were given.
    """

    @on_the_host
    def predict(
        self, table: Any, covariates: Any = None, *, taxonomy: Any = None, fill_absent: bool = False
    ) -> Tensor:
        """`Fit.predict` for a raw table (m, p). It warns of samples that are unlike the training samples.

        A sample that lacks what the model needs gets NaN.

        Args:
            covariates: With the columns that `analyse` was given.
            taxonomy: For a model of a rank, the lineages of a table whose parts have other ids.
            fill_absent: Take parts that the table does not list as 0.
        """
        model = self._predictor()
        return model.predict(*model.as_trained(self._inputs, table, covariates), taxonomy, fill_absent)[0]

    @on_the_host
    def predict_frame(
        self, table: Any, covariates: Any = None, *, taxonomy: Any = None, fill_absent: bool = False
    ) -> Any:
        """`predict` as a DataFrame on the outcome's own scale, with each sample's `flag` and its `reason`.

        A number also gets `lower` and `upper`, a 90% interval from the held-out errors.
        """
        model = self._predictor()
        return model.frame(*model.as_trained(self._inputs, table, covariates), taxonomy, fill_absent)

    def _predictor(self) -> Predictor:
        if self.why_no_model:
            raise ValueError(f"This analysis has no model to predict with, because {self.why_no_model}.")
        selected = [name for name, parts in self.members.items() if len(parts) == 1 and name in parts]
        return Predictor(
            self.fit,
            self._inputs.classes,
            selected,
            self.has_signal,
            self._rank,
            self._training,
            self._separation,
            self._inputs.shift,
            self._reach,
        )

    @on_the_host
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, result.json, model.pt and CSV tables.

        It replaces only what an analysis wrote, and a failure leaves that whole.
        """
        write_output(self, folder)
