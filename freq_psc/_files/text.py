"""From the bytes of a delimited file to rows of text."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

from freq_psc._errors import DataWarning, PanelError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # in order of precedence: a comma may be a decimal mark
_SAMPLE_ROWS = 300


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8, or else the likeliest code page."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise PanelError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".') from None
    except UnicodeError as error:
        if encoding is not None:
            raise PanelError(f"The file is not {encoding} text: {error}. Set encoding.") from None
        text = raw.decode("latin-1") if 0 in raw else _legacy(raw)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise PanelError("The file is not a table in CSV, TSV, Excel, Stata or Parquet form.")
    return text.lstrip("\ufeff")


def _legacy(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][^,;\t\r\n]*", raw[: 2**22])))
    # Western text has lone accents among plain letters, and detectors often mistake it.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    best = None if western else from_bytes(words * 4).best()
    encoding = best.encoding if best else "cp1252"
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise PanelError(
            "The file is not UTF-8, and its code page is unclear. Set encoding."
        ) from None
    sample = words.decode(encoding, "replace")[:40]
    warn(
        f"The file is not UTF-8, so it was read as {encoding}, which gives {sample!r}. If that "
        "looks wrong, set encoding.",
        DataWarning,
    )
    return text


def split(text: str, sep: str | None) -> tuple[list[list[str]], str]:
    """Return the rows, blank ones included, and the separator."""
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = "\t" if sep in ("tab", r"\t") else sep
    if sep is not None and len(sep) != 1:
        raise PanelError(f"sep must be one character, not {sep!r}.")
    sep = sep or _separator(text[: 2**20])
    reader = _reader(text, sep)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise PanelError(
            f"Line {reader.line_num} is not valid CSV ({error}). Check its quotes."
        ) from None
    if reader.line_num > len(rows) and text.count('"') % 2:
        line = next(i for i, row in enumerate(rows, 1) if re.search("[\r\n]", "".join(row)))
        raise PanelError(f"A quotation mark in or after row {line} is never closed. Correct it.")
    return rows, sep


def _reader(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)


def _separator(sample: str) -> str:
    """Choose the separator that splits the most rows into the same number of fields."""

    def regular_rows(sep: str) -> int:
        try:
            widths = Counter(map(len, islice(_reader(sample, sep), _SAMPLE_ROWS)))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    counts = {sep: regular_rows(sep) for sep in _SEPARATORS}
    most = max(counts.values())
    if most < 2:
        raise PanelError(
            "The file holds no table with commas, semicolons, tabs or bars between its columns. "
            "If it uses another separator, set sep."
        )
    return next(sep for sep, count in counts.items() if count >= 0.8 * most)
