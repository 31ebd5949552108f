"""Which unit plays which role, and over which periods."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from freq_psc._errors import PanelError, check_choice, check_count, listing, suggestion
from freq_psc._types import Label


@dataclass(frozen=True)
class Roles:
    """The arguments that turn a table into a panel. See `Panel.from_long`."""

    treated: Label
    start: Any
    donors: Any = "auto"
    proxies: Any = None
    proxy_series: Any = ()
    covariates: Any = ()
    missing: str = "error"
    begin: Any = None
    end: Any = None
    anticipation: int = 0
    washout: int = 0

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("error", "locf", "drop"))
        check_count("anticipation", self.anticipation)
        check_count("washout", self.washout)

    @property
    def auto_donors(self) -> bool:
        return isinstance(self.donors, str) and self.donors == "auto"

    @property
    def columns(self) -> tuple[Label, ...]:
        """The columns needed besides the outcome."""
        named = [item[1] if isinstance(item, tuple) else item for item in self.proxy_series]
        return tuple(dict.fromkeys([*self.covariates, *named]))

    def units(self, known: Sequence[Label]) -> list[Label]:
        """The units that these roles can reach, in an order that ignores the rows' order."""
        if self.auto_donors or self.proxies is None:
            return sorted(known, key=str)
        owners = [item[0] for item in self.proxy_series if isinstance(item, tuple)]
        return sorted({self.treated, *self.donors, *self.proxies, *owners}, key=str)


ROLE_NAMES = tuple(Roles.__dataclass_fields__)


def as_labels(value: Any) -> tuple[Label, ...]:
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
    """Return the data's own label for each wanted one. "7" finds 7, and 7 finds "7"."""
    lookup = {str(label): label for label in known} | {label: label for label in known}
    found = []
    for name in wanted:
        if isinstance(name, list | set | dict | np.ndarray):
            raise PanelError(f"The {role} must be one label, not {name!r}.")
        key = name if name in lookup else str(name)
        if key not in lookup:
            raise PanelError(
                f"The {role} {listing([name])} is not in the data. {suggestion(name, known)}"
            )
        found.append(lookup[key])
    return tuple(found)


def find_headers(wanted: Iterable[Label], known: Sequence[Label], role: str) -> tuple[Label, ...]:
    """As `find_labels`, but ignore letter case and spacing where that leaves one match."""

    def key(label: Label) -> str:
        return re.sub(r"[\s_]+", " ", str(label)).strip().casefold()

    def match(name: Label) -> Label:
        close = {label for label in known if key(label) == key(name)}
        return close.pop() if len(close) == 1 else name

    exact = set(map(str, known))
    return find_labels([n if str(n) in exact else match(n) for n in wanted], known, role)


def resolve_roles(
    roles: Roles, units: Sequence[Label], columns: Sequence[Label], headers: bool = False
) -> Roles:
    """Match every name to the data, and refuse a unit that has two roles.

    Column names match in any letter case, and so do units that are a wide table's `headers`.
    """
    find = find_headers if headers else find_labels
    (treated,) = find([roles.treated], units, "treated unit")
    donors = () if roles.auto_donors else find(as_labels(roles.donors), units, "donor")
    if not donors and not roles.auto_donors:
        raise PanelError('There are no donors. Name at least one, or pass donors="auto".')
    proxies = find(as_labels(roles.proxies), units, "proxy")
    _refuse_repeats({"the treated unit": (treated,), "a donor": donors, "a proxy": proxies})

    covariates = find_headers(as_labels(roles.covariates), columns, "covariate column")
    series = tuple(_find_series(item, units, columns) for item in as_labels(roles.proxy_series))
    _refuse_repeats({"a covariate": covariates, "a proxy series": series})
    return replace(
        roles,
        treated=treated,
        donors="auto" if roles.auto_donors else donors,
        proxies=None if roles.proxies is None else proxies,
        proxy_series=series,
        covariates=covariates,
    )


def _find_series(item: Any, units: Sequence[Label], columns: Sequence[Label]) -> Any:
    if not isinstance(item, tuple | list):
        return find_headers([item], columns, "proxy column")[0]
    if len(item) != 2:
        raise PanelError(f"proxy_series takes column names or (unit, column) pairs, not {item!r}.")
    return find_labels(item[:1], units, "unit") + find_headers(item[1:], columns, "proxy column")


def _refuse_repeats(groups: dict[str, tuple[Label, ...]]) -> None:
    seen: dict[Label, str] = {}
    for role, labels in groups.items():
        for label in labels:
            if label in seen:
                how = f"twice as {role}" if seen[label] == role else f"as {seen[label]} and {role}"
                raise PanelError(f"{listing([label])} is listed {how}. Give it one role, once.")
            seen[label] = role
