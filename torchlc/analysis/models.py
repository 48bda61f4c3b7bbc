"""The models that compete to predict: the stable parts, all parts, and none."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..fitting.fit import Fit
from ..fitting.solve import solve
from ..losses import Logistic
from ..nn import PenaltyPrior
from ..penalties import L1
from ..refitting.refit import Refit, refit
from .inputs import Inputs

STABLE = "stable"
PENALISED = "penalised"
PRIOR = "prior"
NONE = "none"
# Not 0, or selected parts that separate the classes would have no finite fit.
_SPARED = 0.2


def candidates(found: Any, X: Any, y: Any, **model: Any) -> dict[str, Callable[[], Fit]]:
    """How to fit each, after `found`, the selection of parts or clades from the same samples."""
    selection = getattr(found, "selection", found)

    def penalised() -> Fit:
        """At the selection's lambda, scaled to all samples. It spares the selected parts."""
        weights = np.where(X.columns.isin(selection.selected_names), _SPARED, 1.0)
        return solve(X, y, selection.lam / 2**0.5, penalty=L1(weights), standardize=True, **model)

    ways = {STABLE: lambda: found.fit, PENALISED: penalised, NONE: lambda: without_parts(X, y, **model).fit}
    if type(model["loss"]) is Logistic:
        ways[PRIOR] = lambda: PenaltyPrior.pretrained().fit(X, y, **model)
    return ways


def without_parts(X: Any, y: Any, **model: Any) -> Refit:
    return refit(X, y, [], ridge=1.0, **model)


def arguments(inputs: Inputs, rows: Any = slice(None)) -> dict[str, Any]:
    """Those of `solve` that describe these samples."""
    own = {name: values[rows] for name, values in inputs.by_sample.items()}
    covariates = with_cohorts(own.get("covariates"), own.get("cohorts"))
    return {"loss": inputs.loss, "offset": own.get("offset"), "covariates": covariates}


def with_cohorts(covariates: Any, cohorts: Any) -> Any:
    """The covariates and then the cohorts' centred indicators, which are all 0 for an average cohort."""
    if cohorts is None or cohorts.nunique() < 2:
        return covariates
    names = sorted(set(cohorts))[1:]
    columns = {
        f"{cohorts.name or 'cohort'}={name}": (cohorts == name) - (cohorts == name).mean() for name in names
    }
    indicators = type(cohorts.to_frame())(columns)
    return indicators if covariates is None else covariates.assign(**indicators)


def for_new_cohorts(fit: Fit, covariates: Any) -> Fit:
    """The fit without the cohorts' coefficients. `covariates` are the others."""
    count = 0 if covariates is None else covariates.shape[1]
    if fit.covariate_coef.shape[-1] == count:
        return fit
    names = (fit.covariate_names or [])[:count] or None
    return replace(fit, covariate_coef=fit.covariate_coef[..., :count], covariate_names=names)
