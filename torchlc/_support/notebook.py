"""Results as tables in a notebook."""

import importlib.util
from collections.abc import Callable
from html import escape
from typing import Any


def frame_as_html(caption: str, make_frame: Callable[[], Any], text: str) -> str:
    """The caption over the table; without pandas, the text."""
    if importlib.util.find_spec("pandas") is None:
        return f"<pre>{escape(text)}</pre>"
    table = make_frame().to_html(max_rows=40, float_format="{:.4g}".format, border=0)
    return f"<p>{escape(caption)}</p>{table}"
