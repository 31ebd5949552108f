"""What a diagnostic found, in a form that both people and programs can read."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import pandas as pd

from freq_psc._common.types import Label
from freq_psc._display.rounding import significant
from freq_psc._display.summary import Summary, Tabular

_MOST_LISTED = 8  # donors


@dataclass(frozen=True)
class Flag:
    """A sign that an assumption fails.

    Attributes
    ----------
    code : str
        A stable name, such as "weak_proxies".
    finding, remedy : str
        Plain sentences, with no names of statistics and no code.
    evidence : str
        The statistic behind the finding.
    options : mapping
        Arguments of `fit` or of the panel that carry out the remedy, where some do.
    severity : {"warning", "note"}
        A note describes the data, and says little of the estimate. No fit warns of one.
    """

    code: str
    finding: str
    evidence: str = ""
    remedy: str = ""
    options: Mapping[str, object] = field(default_factory=dict)
    severity: Literal["warning", "note"] = "warning"

    @property
    def message(self) -> str:
        """All of it, with the options as Python's keywords."""
        keywords = ", ".join(f"{k}={_as_code(v)}" for k, v in self.options.items())
        parts = (_with_aside(self.finding, self.evidence), _with_aside(self.remedy, keywords))
        return " ".join(parts).strip()


def _as_code(value: object) -> str:
    if isinstance(value, list | tuple):
        items = ", ".join(map(_as_code, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _with_aside(sentence: str, aside: str) -> str:
    return f"{sentence.removesuffix('.')} ({aside})." if aside else sentence


class FaultRow(NamedTuple):
    """One row of `Diagnostics.faults`."""

    unit: Label
    kind: str
    begin: object
    end: object
    size: str
    action: str


@dataclass(frozen=True)
class Check:
    """One diagnostic, and the flag that it raises if `flagged`. An undefined statistic is NaN."""

    name: str
    statistic: float
    pvalue: float
    flagged: bool
    flag: Flag
    faults: tuple[FaultRow, ...] = ()

    @staticmethod
    def idle(name: str) -> "Check":
        """Return a check that does not apply, so that its row is still in the table."""
        return Check(name, math.nan, math.nan, False, Flag(name, ""))


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tabular):
    """The diagnostics of a fit.

    Attributes
    ----------
    conditional_f : Series
        By donor: how well the proxies predict it, given the other donors.
    carried_gap : float
        The part of `att` that comes from carrying the last pre periods' gap forward, in the
        outcome's units. Only ``donors="all"`` carries any.
    """

    _checks: tuple[Check, ...]
    conditional_f: pd.Series
    _allowed: tuple[str, ...] = ()
    carried_gap: float = 0.0

    @property
    def table(self) -> pd.DataFrame:
        """By check: `statistic`, `p_value` and `flagged`. NaN marks what is undefined."""
        rows = [(check.statistic, check.pvalue, bool(check.flagged)) for check in self._checks]
        index = pd.Index([check.name for check in self._checks], name="check")
        return pd.DataFrame(rows, index, ["statistic", "p_value", "flagged"])

    @property
    def faults(self) -> pd.DataFrame:
        """The faults found in the data: `unit`, `kind`, `begin`, `end`, `size` and `action`.

        Both periods are included. The action is "repaired", "left out" or "none".
        """
        rows = [row for check in self._checks for row in check.faults]
        return pd.DataFrame(rows, columns=list(FaultRow._fields))

    @property
    def flags(self) -> tuple[Flag, ...]:
        """The flags that were raised, warnings before notes."""
        raised = [check.flag for check in self._checks if check.flagged]
        return tuple(sorted(raised, key=lambda flag: flag.severity != "warning"))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What each flag of severity "warning" means, and what to do."""
        return tuple(flag.message for flag in self.flags if flag.severity == "warning")

    def with_check(self, check: Check) -> "Diagnostics":
        """Add a check that the estimate alone cannot make."""
        return replace(self, _checks=(*self._checks, check))

    def without(self, *codes: str) -> "Diagnostics":
        """Lower the flags with these `codes`, for a model that allows for what they found."""
        checks = [replace(c, flagged=False) if c.flag.code in codes else c for c in self._checks]
        lowered = [c.name for c in self._checks if c.flagged and c.flag.code in codes]
        return replace(self, _checks=tuple(checks), _allowed=(*self._allowed, *lowered))

    def _summary(self) -> Summary:
        weakest = self.conditional_f.dropna().nsmallest(_MOST_LISTED)
        listed = ", ".join(f"{donor} {significant(f, 3)}" for donor, f in weakest.items())
        notes = [f"{flag.severity.capitalize()}: {flag.message}" for flag in self.flags]
        facts = {"Conditional F": listed} if listed else {}
        if self._allowed:
            notes.append(f"Found, but allowed for by the model: {', '.join(self._allowed)}.")
        return Summary("Diagnostics", facts, self.table, tuple(notes or ["No check fired."]))
