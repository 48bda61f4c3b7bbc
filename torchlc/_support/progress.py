"""Progress of long work."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .optional import require

_BAR_DELAY_SECONDS = 2


@contextmanager
def progress_bar(total: int, show: bool | None, unit: str = "fit") -> Iterator[Callable[[int], Any]]:
    """With `show` None, the bar appears once the work has run for a while, if tqdm is installed."""
    if show is False or (show is None and importlib.util.find_spec("tqdm") is None):
        yield lambda _: None
        return
    with require("tqdm", "progress=True").tqdm(
        total=total, unit=unit, delay=0 if show else _BAR_DELAY_SECONDS
    ) as bar:
        yield bar.update
