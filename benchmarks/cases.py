"""The arena's real cases with no effect, and their scores against SDID's.

A folder holds cases.csv and a wide table for each panel. A case pretends that `treated` was
treated after a table's first `n_pre` rows, and uses the next `n_post`.
"""

import argparse
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from freq_psc import DataWarning, Panel

LEVELS = (0.5, 0.8, 0.95)
WINDOW = ["panel", "n_pre"]


@dataclass(frozen=True)
class Case:
    """A table of one window's periods, and the case's row of cases.csv."""

    table: pd.DataFrame
    facts: dict[str, Any]

    def panel(self, donors: str = "all", **options: Any) -> Panel:
        treated, start = self.facts["treated"], self.facts["n_pre"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return Panel.from_wide(
                self.table, treated=treated, start=start, donors=donors, **options
            )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `load_cases`."""
    known = os.environ.get("PSC_ARENA")
    parser.add_argument(
        "folder", type=Path, nargs="?" if known else None, default=known, help="or set PSC_ARENA"
    )
    parser.add_argument("--match", default="", help="a pattern for the panels' names")
    parser.add_argument("--every", type=int, default=1, help="take each n-th case of a window")


def load_cases(folder: Path, match: str = "", every: int = 1) -> Iterator[Case]:
    """Yield the cases. Their periods are numbered from zero."""
    cases = pd.read_csv(folder / "cases.csv", dtype={"treated": str}, keep_default_na=False)
    for (name, n_pre, n_post), window in cases.groupby([*WINDOW, "n_post"], sort=False):
        if re.search(match, name):
            table = pd.read_csv(folder / f"{name}.csv", index_col=0, nrows=n_pre + n_post)
            for facts in window.iloc[::every].to_dict("records"):
                yield Case(table.reset_index(drop=True), facts)


def outcome(result: Any) -> dict[str, float]:
    """Return a fit's estimate and intervals, as `by_panel` reads them."""
    row = {"att": result.att}
    for level in LEVELS:
        row[f"lower {level}"], row[f"upper {level}"] = result.interval(level)
    return row


def as_sdid(rows: pd.DataFrame) -> pd.DataFrame:
    """Return SDID's outcomes on the same cases."""
    ends = {
        f"{end} {level}": rows["sdid"] + sign * ndtri(0.5 + level / 2) * rows["sdid_se"]
        for level in LEVELS
        for end, sign in (("lower", -1), ("upper", 1))
    }
    return rows[[*WINDOW, "scale", "sdid", "sdid_se"]].assign(att=rows["sdid"], **ends)


def by_panel(rows: pd.DataFrame) -> pd.DataFrame:
    """Score rows that join a case's facts and its `outcome`. Columns of bools are averaged too.

    The error and the weighted interval score are ratios to SDID's within each window.
    """
    own, peer = _by_window(rows), _by_window(as_sdid(rows))
    ratios = np.log(own[["error", "WIS"]] / peer[["error", "WIS"]]).groupby("panel").mean()
    return own.groupby("panel").mean().assign(**np.exp(ratios))


def overall(panels: pd.DataFrame) -> pd.Series:
    """Pool `by_panel`: the ratios by geometric mean, and the rates by arithmetic mean."""
    ratios = np.exp(np.log(panels[["error", "WIS"]]).mean())
    return pd.Series({**panels.mean(), **ratios, "worst 95%": panels["95%"].min()})


def _by_window(rows: pd.DataFrame) -> pd.DataFrame:
    each = pd.DataFrame({"error": rows["att"].abs(), "WIS": rows["att"].abs() / 2})
    for level in LEVELS:
        low, high = rows[f"lower {level}"], rows[f"upper {level}"]
        each["WIS"] += (1 - level) * (high - low) / 2 + low.clip(lower=0) - high.clip(upper=0)
        each[f"{level:.0%}"] = (low <= 0) & (high >= 0)
    each["error"] /= rows["scale"]
    each["WIS"] /= (len(LEVELS) + 0.5) * rows["scale"]
    return each.join(rows.select_dtypes(bool)).groupby([rows[name] for name in WINDOW]).mean()
