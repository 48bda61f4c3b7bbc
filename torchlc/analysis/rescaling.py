"""One outcome that is skewed, or has wild values: the warning, and the scale that many outcomes would get."""

import numpy as np

from .._support.frames import listing
from ..data.skew import choose_scale, is_better_rescaled, tamed, transformed, why_few_decide, wild_rows
from ..exceptions import DataWarning, warn
from .inputs import Inputs


def rescale_outcome(inputs: Inputs) -> None:
    if not inputs.loss._outcome.has_residuals:
        raise ValueError(f"rescale=True is for a number, which {inputs.target!r} is not. Leave it out.")
    values = inputs.y.to_numpy(float)
    inputs.shift, how = choose_scale(values)
    logs = transformed(values, inputs.shift)
    taken = tamed(logs)
    if n_wild := np.count_nonzero(taken != logs):
        how += f"; with {n_wild} of its values pulled in from far out"
    inputs.taken[inputs.target] += f", {how}"
    if inputs.shift is not None:
        inputs.target = f"log {inputs.target}"
    inputs.y = type(inputs.y)(taken, inputs.y.index, name=inputs.target)


def warn_of_skew(inputs: Inputs) -> str:
    """Returns what is wrong with the outcome's scale, or nothing."""
    if not inputs.loss._outcome.has_residuals:
        return ""
    values = inputs.y.to_numpy(float)
    if not (why := why_few_decide(values)):
        return ""
    if is_better_rescaled(values):
        action = "pull them in" if choose_scale(values)[0] is None else "take it in logs"
        remedy = f"To {action}, pass rescale=True."
    else:
        remedy = f"Check {listing(inputs.y.index[wild_rows(values)])}, or use the outcome's ranks."
        if (tamed(values) != values).any():
            remedy += " To pull them in, pass rescale=True."
    warn(f"{inputs.target!r} {why}, which can hide a true change. {remedy}", DataWarning)
    return why
