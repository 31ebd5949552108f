"""What a plan is asked to detect, and what it may cost."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal, get_args

from freq_psc._common.errors import PanelError, check_choice, check_level

Alternative = Literal["two-sided", "greater", "less"]


@dataclass(frozen=True)
class Goal:
    """The arguments of `plan` that have these names, checked."""

    power: float
    level: float
    alternative: Alternative
    target_lift: float | None
    iroas: float | None
    budget: float | None

    def __post_init__(self) -> None:
        check_level(self.level)
        check_choice("alternative", self.alternative, get_args(Alternative))
        if self.interval_level <= 0:
            raise PanelError(f"A one-sided test needs a level above 0.5, not {self.level!r}.")
        check_share("power", self.power, 1.0, False)
        if self.target_lift is not None:
            check_share("target_lift", self.target_lift, math.inf, False)
        for name, example in (("iroas", "2.5"), ("budget", "50000, also for a cut in spend")):
            value = getattr(self, name)
            if value is not None and not (_is_number(value) and 0 < value < math.inf):
                raise PanelError(
                    f"{name} must be a number above 0, such as {example}, not {value!r}."
                )

    @property
    def interval_level(self) -> float:
        """That of the central interval which has the test's critical value as one end."""
        return self.level if self.alternative == "two-sided" else 2 * self.level - 1

    @property
    def in_money(self) -> bool:
        """Whether a test is better for detecting a smaller total, rather than a smaller share."""
        return self.iroas is not None or self.budget is not None


def check_share(name: str, value: float, top: float, closed: bool) -> None:
    """Refuse a value outside (0, top), or (0, top] if `closed`."""
    if not isinstance(value, numbers.Real) or not (0 < value < top or (closed and value == top)):
        limit = "above 0" if top == math.inf else f"between 0 and {top:g}"
        raise PanelError(f"{name} must be a share {limit}, such as 0.05 or 0.8, not {value!r}.")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
