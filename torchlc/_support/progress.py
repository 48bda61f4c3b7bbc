"""Progress of long work."""

import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .optional import require

_BAR_DELAY_SECONDS = 2
_STAGE_DELAY_SECONDS = 8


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


_STAGES: ContextVar[Callable[..., None] | None] = ContextVar("stages", default=None)


@contextmanager
def stages(show: bool | None, is_large: bool) -> Iterator[Callable[[str], None]]:
    """A function that says a stage on standard error, in whole lines that also suit a log.

    With `show` None it speaks in large work, and in other work once that has taken a while. Work inside other
    work shares its clock.
    """
    start = time.monotonic()
    outer = _STAGES.get()

    def tell(stage: str, is_wanted: bool = False) -> None:
        elapsed = time.monotonic() - start
        is_wanted = is_wanted or bool(show) or is_large
        if show is not False and outer is not None:
            outer(stage, is_wanted)
        elif show is not False and (is_wanted or elapsed > _STAGE_DELAY_SECONDS):
            print(f"torchlc, {elapsed:.0f} s: {stage}", file=sys.stderr, flush=True)

    token = _STAGES.set(tell)
    try:
        yield tell
    finally:
        _STAGES.reset(token)
