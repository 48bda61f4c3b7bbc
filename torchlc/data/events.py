"""Events, as people write them."""

import re
from typing import Any

import numpy as np

from .._support.frames import is_pandas, listing

_EVENT = re.compile(
    r"1(\.0*)?(:.*)?|t|true|y|yes|dead|died|death|deceased|event|failed|relapsed?", re.IGNORECASE
)
_CENSORED = re.compile(r"0(\.0*)?(:.*)?|f|false|n|no|alive|living|survived|censored|no event", re.IGNORECASE)


def as_events(event: Any) -> Any:
    """Words such as TRUE, yes and Dead as 1, and their opposites as 0. Numbers and gaps stay as they are."""
    if not (is_pandas(event) or isinstance(event, list | np.ndarray)) or np.ndim(event) != 1:
        return event
    words = {cell: cell.strip() for cell in set(event) if isinstance(cell, str)}
    if not words:
        return event
    if unknown := sorted(w for w in words.values() if not (_EVENT.fullmatch(w) or _CENSORED.fullmatch(w))):
        raise ValueError(
            f"event holds {listing(unknown)}, which says neither event nor censoring. Write 1 for an event, "
            "and 0 for censoring."
        )
    codes = {cell: float(bool(_EVENT.fullmatch(word))) for cell, word in words.items()}
    if is_pandas(event):
        return event.astype(object).map(lambda cell: codes.get(cell, cell), na_action="ignore").astype(float)
    return np.array([codes.get(cell, cell) for cell in event], dtype=float)
