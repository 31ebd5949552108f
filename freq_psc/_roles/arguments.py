"""The types of a panel's public arguments."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from freq_psc._common.types import Label


class Convertible(Protocol):
    """A Polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


Table: TypeAlias = pd.DataFrame | Convertible
Period: TypeAlias = float | str | dt.date | np.datetime64 | pd.Period
Missing: TypeAlias = Literal["error", "locf", "drop", "zero", "drop_units"]
Every: TypeAlias = Literal["day", "week", "month", "quarter", "year"]
Aggregate: TypeAlias = Literal["sum", "mean"]
Donors: TypeAlias = Literal["auto", "all"] | Sequence[Label]
Combine: TypeAlias = Literal["sum", "mean"] | Sequence[float] | Mapping[Label, float]


class RoleOptions(TypedDict, total=False):
    """The options that every way of making a panel takes. See `Panel.from_long`."""

    combine: Combine | None
    donors: Donors
    proxies: Sequence[Label] | None
    proxy_series: Sequence[Label | tuple[Label, Label]]
    covariates: Sequence[Label]
    surrogates: Sequence[Label]
    surrogate_proxies: Sequence[Label]
    exclude: Sequence[Label]
    missing: Missing
    begin: Period | None
    end: Period | None
    anticipation: int
    washout: int


class WideOptions(RoleOptions, total=False):
    """The further keywords of `Panel.from_wide`."""

    treatment: Label
    where: Mapping[Label, object] | None
    every: Every | None
    aggregate: Aggregate | None


class Changes(RoleOptions, total=False):
    """The keywords of `Panel.replace`."""

    treated: Label | Sequence[Label]
    start: Period
