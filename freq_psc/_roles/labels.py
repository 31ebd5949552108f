"""Finding the names that a user typed among a table's own."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from freq_psc._common.errors import PanelError, listing, suggestion
from freq_psc._common.types import Label

Finder = Callable[[Iterable[Label], Sequence[Label], str], tuple[Label, ...]]
UNNAMED = re.compile(r"column \d+|Unnamed: \d+(?:\.\d+)?|\.\.\.\d+|")


def as_labels(value: object) -> tuple[Label, ...]:
    """Accept one label or several."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    return tuple(sorted(value, key=str) if isinstance(value, set) else value)


def plain(label: Label) -> Label:
    """Turn a NumPy scalar into the Python value that the user would type."""
    return label.item() if isinstance(label, np.generic) else label


def find_labels(wanted: Iterable[Label], known: Sequence[Label], role: str) -> tuple[Label, ...]:
    """Return the data's own label for each wanted one. "7" finds 7 or 7.0, and 7 finds "7"."""
    lookup = {label.decode(errors="replace"): label for label in known if isinstance(label, bytes)}
    lookup |= {str(label): label for label in known} | {label: label for label in known}
    labels = []
    for name in wanted:
        if isinstance(name, list | set | dict | np.ndarray):
            raise PanelError(f"The {role} must be one label, not {name!r}.")
        key = name if name in lookup else str(name)
        if key not in lookup and len(equal := _equal_numbers(name, known)) == 1:
            key = equal[0]
        if key not in lookup:
            raise PanelError(
                f"The {role} {listing([name])} is not in the data. {suggestion(name, known)}"
            )
        labels.append(lookup[key])
    return tuple(labels)


def _equal_numbers(name: Label, known: Sequence[Label]) -> list[Label]:
    def number(label: Label) -> str | None:
        match = re.fullmatch(r"0*(\d+)(?:\.0*)?", str(label))
        return match[1] if match else None

    return [label for label in known if number(label) == number(name)] if number(name) else []


def header_key(label: Label) -> str:
    """Return a name without its letter case and spacing."""
    return re.sub(r"[\s_]+", " ", str(label)).strip().casefold()


def find_headers(wanted: Iterable[Label], known: Sequence[Label], role: str) -> tuple[Label, ...]:
    """As `find_labels`, but ignore letter case and spacing where that leaves one match."""

    def match(name: Label) -> Label:
        close = {label for label in known if header_key(label) == header_key(name)}
        close = close or {f"column {1 if name == '' else name}"} & exact  # a file without a header
        return close.pop() if len(close) == 1 else name

    exact = set(map(str, known))
    return find_labels([n if str(n) in exact else match(n) for n in wanted], known, role)
