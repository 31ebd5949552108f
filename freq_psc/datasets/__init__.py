"""Data that ships with the library. NOTICE, beside this file, gives its source and licence."""

from importlib.resources import files

import pandas as pd

from freq_psc._data.panel import Panel

__all__ = ["california", "california_table"]


def california_table() -> pd.DataFrame:
    """Return cigarette packs sold per head in 39 US states, 1970 to 2000.

    The data are from Abadie, Diamond and Hainmueller (2010). The index is the year, and each
    column is a state.
    """
    with (files(__name__) / "california_prop99.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col="Year").rename_axis("year")


def california() -> Panel:
    """Return the panel of California's Proposition 99, a tobacco programme that began in 1989.

    The donors are the five states that Abadie, Diamond and Hainmueller (2010) gave weight.
    The other 33 are proxies.
    """
    return Panel.from_wide(
        california_table(),
        outcome="packs per head",
        treated="California",
        start=1989,
        donors=["Colorado", "Connecticut", "Montana", "Nevada", "Utah"],
    )
