"""One fault in one series, and its repair."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from freq_psc._common.types import Array

Kind = Literal["zero", "stuck", "spike", "level shift", "change of units", "partial period"]
PREDICTED = ("zero", "stuck", "spike")  # the kinds whose repair predicts the values


class Grade(IntEnum):
    """How sure it is that the data are at fault. Real series have heavy tails."""

    SUSPECT = 1  # never repaired, and warned of if it moves the estimate much
    CLEAR = 2  # repaired, and warned of if it would have moved the estimate
    GROSS = 3  # the same, but a control counts with at least an equal share of the weight


@dataclass(frozen=True, eq=False)
class Fault:
    """A stretch of one series that the other units and its own history do not explain.

    Attributes
    ----------
    unit : int
        Zero for the treated unit, and one more than its position for a control.
    first, last : int
        The rows, both included. A shift that lasts has the series' last row.
    correction : ndarray, shape (T,)
        What to add to the series to repair it.
    size : str
        In words, such as "31% lower".
    """

    unit: int
    kind: Kind
    first: int
    last: int
    grade: Grade
    correction: Array
    size: str = ""
