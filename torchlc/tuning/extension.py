"""When a default range of lambda ends before the least error, as where a ridge dominates L1."""

import math

from torch import Tensor

from ..exceptions import DataWarning, is_quiet, warn

# The range then reaches so much lower, at most so often.
FACTOR = 1e-2
MOST_EXTENSIONS = 3
# A fall counts if it is above both these shares for each factor of e in lambda: of the last error, and of
# the first. The latter ends the search where the error goes to 0.
_OF_LAST = 0.02
_OF_FIRST = 1e-5


def is_still_falling(lams: Tensor, errors: Tensor) -> bool:
    """Whether the errors (L,) are least at the last of the falling `lams`, and fall fast or ever faster."""
    if len(lams) < 3 or not errors[-1] < errors[:-1].nan_to_num(math.inf).min():
        return False
    falls = errors[-3:].diff() / lams[-3:].log().diff()
    if falls[1] > max(_OF_LAST * errors[-1].abs(), _OF_FIRST * errors[0].abs()):
        return True
    return bool(falls[1] > falls[0] > 0 and (errors.diff() < 0).all())


def warn_of_no_turn(lam: float, remedy: str) -> None:
    if not is_quiet():
        warn(
            f"The held-out error is still falling at the least lambda that was tried, {lam:.3g}. The data "
            f"may need no penalty, or its terms may be of very unlike sizes. To go further, pass {remedy}.",
            DataWarning,
        )
