"""Type aliases shared by both packages."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
Label = Any  # a unit or column name, kept as the user typed it


class Convertible(Protocol):
    """A Polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


Table: TypeAlias = pd.DataFrame | Convertible
Period: TypeAlias = float | str | dt.date | np.datetime64 | pd.Period
Weights: TypeAlias = Mapping[Label, float] | pd.Series | Sequence[float] | Array | str | None
Details = dict[str, float | pd.Series]
