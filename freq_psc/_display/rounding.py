"""Numbers as a reader should see them: no more digits than they deserve, and no exponents."""

import math
from dataclasses import dataclass

_SECOND_DIGIT_BELOW = 3.5  # an uncertainty of 3.4 keeps its tenths, and one of 3.6 does not
_LARGE = ((12, "trillion"), (9, "billion"), (6, "million"))
_MOST_PLACES = 15  # beyond 10^15 and 10^-15, written-out digits cannot be read
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def significant(value: float, digits: int = 2) -> str:
    """Write a number to so many significant digits, such as 0.034, 6.4 or 110."""
    if not value or not math.isfinite(value):
        return _written(value, 0)
    return _written(value, _magnitude(float(f"{value:.{digits}g}")) + 1 - digits)


def rounded(value: float, uncertainty: float, *, signed: bool = False) -> str:
    """Write a number to the digits that `uncertainty`, an interval's half-width, leaves it.

    A number that is not zero keeps one digit, so that its sign is never lost.
    """
    if not value or not math.isfinite(value):
        return _written(value, 0)
    if 0 < uncertainty < math.inf:
        place = max(_magnitude(uncertainty / _SECOND_DIGIT_BELOW), _magnitude(value) - 8)
        if round(value, -place):
            text = _written(value, place)
        elif abs(value) < 1e-9 * uncertainty:
            return "0"
        else:
            text = significant(value, 1)
    else:
        text = significant(value, 3)
    return f"+{text}" if signed and value > 0 else text


def percent(share: float, uncertainty: float = math.nan, *, signed: bool = False) -> str:
    """Write a share as a percentage: to its uncertainty, or else to two digits."""
    if math.isnan(uncertainty):
        text = significant(100 * share) if abs(share) < 1 else f"{100 * share:,.0f}"
        return f"{'+' * (signed and share > 0)}{text.removesuffix('.0')}%"
    return f"{rounded(100 * share, 100 * uncertainty, signed=signed)}%"


def level_text(level: float) -> str:
    """Write an interval's level exactly, such as 95% or 99.5%."""
    return f"{100 * level:.10g}%"


def chance(probability: float) -> str:
    """Write a probability without ever claiming certainty."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Write "1 period" or "1,200 periods"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


@dataclass(frozen=True)
class Rounded:
    """An estimate and its interval, which print to the same place.

    With `share` they print as percentages, and with `signed` a positive one has its plus sign.
    """

    mean: float
    lower: float
    upper: float
    share: bool = False
    signed: bool = False

    def text(self, value: float) -> str:
        """Write any number of the same kind to this interval's precision."""
        write = percent if self.share else rounded
        half = (self.upper - self.lower) / 2
        if math.isinf(half):
            half = min(abs(self.mean - self.lower), abs(self.upper - self.mean))
        largest = max(abs(self.lower), abs(self.upper))  # which keeps two digits at least
        return write(value, min(half, _SECOND_DIGIT_BELOW * largest / 10), signed=self.signed)

    @property
    def estimate(self) -> str:
        return self.text(self.mean)

    @property
    def size(self) -> str:
        """The estimate without its sign."""
        return self.estimate.lstrip("+-")

    @property
    def interval(self) -> str:
        if math.isinf(self.lower):
            return "unbounded" if math.isinf(self.upper) else f"{self.text(self.upper)} or less"
        if math.isinf(self.upper):
            return f"{self.text(self.lower)} or more"
        return f"{self.text(self.lower)} to {self.text(self.upper)}"

    @property
    def sign(self) -> int:
        """1 or -1 where the interval lies to one side of zero, and otherwise 0."""
        return int(self.lower > 0) - int(self.upper < 0)

    def __str__(self) -> str:
        return f"{self.estimate} ({self.interval})"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _written(value: float, place: int) -> str:
    """Write a number whose last digit counts 10^place."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    if not (value := round(value, -place)):
        return "0"
    power = _magnitude(value)
    if abs(power) >= _MOST_PLACES:
        digits = f"{value / 10.0**power:.{max(power - place, 0)}f}"
        return f"{digits} \N{MULTIPLICATION SIGN} 10{str(power).translate(_SUPERSCRIPTS)}"
    for zeros, word in _LARGE:
        if power >= zeros and place >= zeros - 2:
            return f"{value / 10.0**zeros:,.{max(zeros - place, 0)}f} {word}"
    return f"{value:,.{max(-place, 0)}f}"
