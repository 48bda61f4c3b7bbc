"""Bytes to text."""

import codecs
import re

from ..source import Source, fault

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages, and UTF-8 with a stray byte, look like when read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]|[a-z][À-ÖØ-ÞŠŒŽŸ¡-¬¯¶¸¹³¼-¿ƒ†‡ˆ‰‹›˜][a-z]|[a-z]Ž|\ufffd"
)


def decode(source: Source, encoding: str | None) -> str:
    data = source.data
    known = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if known is None and data[:400].count(0) > len(data[:400]) / 4:
        known = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must name a codec, such as 'cp1250', not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        odd = _NOT_WESTERN.search(text)
        if (known or odd) and b"\0" not in (b"" if known else data):
            line = data.count(b"\n", 0, odd.start() if odd and not known else error.start) + 1
            raise fault(
                source.name,
                f"line {line} is not {known or 'UTF-8 or Windows-1252'} text. Pass the file's code page, "
                "such as encoding='cp1250', or save it as UTF-8.",
            ) from None
    if "\0" in text:
        raise fault(
            source.name, "is binary, and in no format that is read. Save it as CSV, TSV, xlsx or BIOM."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")
