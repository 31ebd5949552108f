"""Data that ships with the library. NOTICE, beside this file, gives its source and licence."""

from importlib.resources import files

import pandas as pd

from freq_psc._panel.panel import Panel
from freq_psc._roles.arguments import Donors

__all__ = ["california", "california_table"]

_PUBLISHED_DONORS = ("Colorado", "Connecticut", "Montana", "Nevada", "Utah")


def california_table() -> pd.DataFrame:
    """Return cigarette packs sold per head in 39 US states, 1970 to 2000.

    Returns
    -------
    DataFrame, shape (31, 39)
        The index is the year, and each column is a state.

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), "Synthetic control methods for comparative case
    studies: estimating the effect of California's tobacco control program".

    Examples
    --------
    >>> import freq_psc
    >>> round(float(freq_psc.datasets.california_table().loc[1988, "California"]), 1)
    90.1
    """
    with (files(__name__) / "california_prop99.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col="Year").rename_axis("year")


def california(donors: Donors = _PUBLISHED_DONORS) -> Panel:
    """Return the panel of California's Proposition 99, a tobacco programme that began in 1989.

    Parameters
    ----------
    donors : labels, "auto" or "all"
        As in `Panel.from_long`. By default, the five states that Abadie, Diamond and Hainmueller
        gave weight, with the other 33 as proxies. "all" is usually more accurate.

    Returns
    -------
    Panel
        Packs per head, with 19 pre periods and 12 post periods.

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), "Synthetic control methods for comparative case
    studies: estimating the effect of California's tobacco control program".

    Examples
    --------
    >>> import freq_psc
    >>> freq_psc.datasets.california().donors
    ('Colorado', 'Connecticut', 'Montana', 'Nevada', 'Utah')
    >>> len(freq_psc.datasets.california(donors="all").donors)
    38
    """
    return Panel.from_wide(
        california_table(),
        outcome="packs per head",
        treated="California",
        start=1989,
        donors=donors,
    )
