"""Dates, months and quarters in their common spellings."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from freq_psc._errors import PanelError

_MONTHS = "january february march april may june july august september october november december"
_YEAR, _NAME = r"(?P<y>\d{4}|'?\d\d)", r"(?P<name>[a-z]{3,9})\.?"
_DAY, _GAP = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"[-/., ]*"
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?:[-/]|[- ]?m)(?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<m>0[1-9]|1[0-2])\.(?P<y>(?:19|20)\d\d)",
        rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_YEAR}[-/:. ]?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4]){_GAP}{_YEAR}",
        rf"(?P<q>[1-4])q{_GAP}{_YEAR}",
        r"(?P<y>\d{4})[- ]?w(?P<w>\d\d?)",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<y>\d{{4}}){_GAP}{_NAME}(?:{_GAP}{_DAY})?",
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_CLOCK = re.compile(
    r"(?:,? |t)(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(z|utc|[-+]\d\d:?\d\d)?$"
)
_LAST_SHORT_YEAR = 2049


@dataclass(frozen=True)
class DateOptions:
    dayfirst: bool | None = None
    date_format: str | None = None


def parse_dates(texts: Sequence[str], place: str, options: DateOptions) -> dict[str, Any]:
    """Return the Timestamp, or for a quarter the Period, of each text that is one.

    If under half of the distinct `texts` are, return nothing.
    """
    if options.date_format is not None:
        try:
            stamps = pd.to_datetime(list(texts), format=options.date_format, errors="coerce")
        except (ValueError, re.error) as error:
            raise PanelError(f"date_format={options.date_format!r} is not valid: {error}") from None
        if stamps.notna().sum() > len(texts) / 2:
            return {text: t for text, t in zip(texts, stamps, strict=True) if pd.notna(t)}
    if not any(map(_fields, texts[:200])):
        return {}
    found = {text: fields for text in texts if (fields := _fields(text))}
    # 10.2020 is a month only where all are, and one, such as 01.2020, is no ordinary number.
    dotted = [text for text in found if re.fullmatch(r"\d\d\.\d{4}", text)]
    if dotted and (len(found) < len(texts) or not any(text[0] == "0" for text in dotted)):
        return {}
    if len(found) < len(texts) / 2:
        return {}
    dayfirst = _day_comes_first(found, place, options.dayfirst)
    years = _full_years({int(fields["y"]) for fields in found.values() if len(fields["y"]) == 2})
    periods = {text: _period(fields, dayfirst, years) for text, fields in found.items()}
    return {text: period for text, period in periods.items() if period is not None}


def _fields(text: str) -> dict[str, str] | None:
    text = _WEEKDAY.sub("", text.lower())
    clock = _CLOCK.search(text)
    text = text[: clock.start()] if clock else text
    for form in _FORMS:
        if match := form.fullmatch(text):
            fields = {key: part.lstrip("'") for key, part in match.groupdict().items() if part}
            if "name" in fields:
                months = [
                    k for k, n in enumerate(_MONTHS.split(), 1) if n.startswith(fields["name"])
                ]
                if not months:
                    continue
                fields["m"] = str(months[0])
            return fields | ({"clock": clock[1], "zone": clock[2] or ""} if clock else {})
    return None


def _day_comes_first(found: dict[str, dict[str, str]], place: str, given: bool | None) -> bool:
    pairs = {text: (int(f["a"]), int(f["b"])) for text, f in found.items() if "a" in f}
    day_first = next((text for text, (a, _) in pairs.items() if a > 12), None)
    month_first = next((text for text, (_, b) in pairs.items() if b > 12), None)
    if day_first and month_first:
        raise PanelError(
            f"The dates in {place} mix day-first ({day_first}) and month-first ({month_first}) "
            "order. Correct them, or set date_format."
        )
    if given is not None:
        if against := month_first if given else day_first:
            raise PanelError(f"{against} in {place} contradicts dayfirst={given}.")
        return given
    doubtful = next((text for text, (a, b) in pairs.items() if a != b), None)
    if doubtful and not (day_first or month_first):
        raise PanelError(
            f"The dates in {place} are ambiguous: {doubtful} may have the day or the month first. "
            "Set dayfirst to True or False."
        )
    return bool(day_first)


def _full_years(short: set[int]) -> dict[int, int]:
    """Give two-digit years the centuries that keep them closest together."""
    if not short:
        return {}
    ordered = np.array(sorted(short))
    last = int(ordered[np.argmax(np.diff(ordered, append=ordered[0] + 100))])
    end = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    return {year: end - (last - year) % 100 for year in short}


def _period(fields: dict[str, str], dayfirst: bool, years: dict[int, int]) -> Any:
    year = years[int(fields["y"])] if len(fields["y"]) == 2 else int(fields["y"])
    if "a" in fields:
        fields = fields | dict(
            zip("dm" if dayfirst else "md", (fields["a"], fields["b"]), strict=True)
        )
    try:
        if "q" in fields:
            return pd.Period(year=year, quarter=int(fields["q"]), freq="Q")
        if "w" in fields:
            return pd.Timestamp(dt.date.fromisocalendar(year, int(fields["w"]), 1))
        day = dt.date(year, int(fields["m"]), int(fields.get("d", 1)))
        if "clock" not in fields:
            return pd.Timestamp(day)
        stamp = pd.Timestamp(f"{day} {fields['clock']} {fields['zone']}".upper())
    except ValueError:
        return None
    # Local midnights are dates. Other zoned times go to UTC, which has no repeated hour.
    midnight = stamp == stamp.normalize()
    return stamp.tz_localize(None) if midnight or stamp.tz is None else stamp.tz_convert(None)
