"""What a loss gives the solver.

Each works on the reference scale times the true loss, in standard units. A score is the slope of one sample's
loss in its prediction.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from ..memory.records import LOSSES, Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel


def _by_loss(name: str, default: Any = None, position: int = 0) -> Callable[..., Any]:
    """A kernel that calls the function of this name in the file of the present loss."""
    own: Any = getattr(import_module(f"{__package__}.{LOSSES[position]}"), name, default)
    if position == len(LOSSES) - 1:
        return own
    others = _by_loss(name, default, position + 1)

    @kernel
    def dispatch(work: Work, *arguments: Any) -> Any:
        if work.data.loss == position:
            return own(work, *arguments)
        return others(work, *arguments)

    return dispatch


@kernel
def _diagonal_times(work: Work, moved: Array, out: Array) -> None:
    curvature = work.hessian.curvature[0]
    along = moved[0]
    result = out[0]
    for i in range(np.uint64(len(result))):
        result[i] = curvature[i] * along[i]


# (work, y): take in the member's y (n, columns), and set its units and scales. False if it cannot be served.
load_response = _by_loss("load")
# (work): set the scores for the present predictions.
_set_score = _by_loss("set_score")
# (work): keep the Hessian in the predictions at the present point. Returns the size of its trace.
freeze_curvature = _by_loss("freeze")
# (work, moved, out): that Hessian times a change (K, n) of the predictions. A diagonal one needs none.
hessian_times = _by_loss("hessian_times", _diagonal_times)
# (work): the loss at the present point.
total_loss = _by_loss("total")


@kernel
def evaluate(work: Work) -> None:
    """Set the scores and the slopes for the present predictions."""
    _set_score(work)
    weight = work.design.weight
    for k in range(len(work.point.score)):
        slope = work.point.slope[k]
        score = work.point.score[k]
        for i in range(np.uint64(len(weight))):
            slope[i] = weight[i] * score[i]
    work.screen.is_current = work.screen.has_all = False
