"""The real fit on past windows with no treatment, and the power that those fits imply."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from freq_psc._common.errors import PanelError, listing
from freq_psc._common.types import Array, Label
from freq_psc._methods.registry import estimate
from freq_psc._model.options import Options
from freq_psc._panel.panel import build_panel
from freq_psc._roles.roles import Roles
from freq_psc._tables.source import Source

FEWEST_PERIODS = 12  # that choose among the groups
CHOOSING_WINDOWS, JUDGING_WINDOWS = 4, 6
_DEGREES = 5  # of the t law that stands for an error
_MEAN_SIZE = 0.949  # E|t|, with those degrees of freedom
_TRUST_IN_FIT, _TRUST_IN_DESIGN = 2, 4  # each counts as so many windows


@dataclass(frozen=True)
class BacktestWindow:
    """The rows of a placebo test in time, and whether it judges the groups or chooses among them."""

    first: int
    stop: int
    held_out: bool


def choosing_periods(periods: int, longest: int) -> int:
    """Return how many periods choose. The rest, a quarter or one test's length, judge."""
    if periods < longest + FEWEST_PERIODS:
        raise PanelError(
            f"Planning a test of {longest} periods needs a history of {longest + FEWEST_PERIODS} "
            f"at least, and there are {periods}. Lower n_post, or add earlier periods."
        )
    return max(FEWEST_PERIODS, periods - max(longest, periods // 4))


def windows(periods: int, boundary: int, n_post: int) -> list[BacktestWindow]:
    """Spread windows evenly on each side of the `boundary`. Neighbours overlap by half at most.

    Those that choose are shortened where the history is too short for them.
    """

    def spaced(low: int, high: int, width: int, most: int, held_out: bool) -> list[BacktestWindow]:
        count = min(most, 1 + 2 * (high - width - low) // max(width, 2))
        firsts = np.linspace(high - width, low, count).round().astype(int)
        return [BacktestWindow(first, first + width, held_out) for first in sorted(firsts.tolist())]

    width = min(n_post, boundary // 3)
    earlier = spaced(boundary // 2, boundary, width, CHOOSING_WINDOWS, False)
    return earlier + spaced(boundary, periods, n_post, JUDGING_WINDOWS, True)


def backtest(
    source: Source, roles: Roles, group: tuple[Label, ...], level: float
) -> tuple[float, float]:
    """Fit the group's sum. Return its effect and its interval's half width, as shares of the sum.

    The interval does not depend on the group's own outcome after the start, and the estimate
    moves one for one with it. So this one fit shows what every lift would have given.
    """
    single = len(group) == 1
    roles = replace(roles, treated=group[0] if single else group, combine=None if single else "sum")
    panel = build_panel(source, roles)
    fitted = estimate(panel, Options(weighting="2sls"))
    size = float(panel.y[panel.n_pre :].mean())
    if size <= 0:
        raise PanelError(f"The outcome of {listing(group)} is not positive, so it has no lift.")
    half = fitted.forecast_sd * fitted.placebos.att_law(fitted.forecast_sd).half_width(level)
    return fitted.att / size, half / size


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """The chance that an interval lies above zero, over windows like the back-tests'.

    Attributes
    ----------
    half_widths : ndarray, shape (windows,)
    scale : float
        The scale of an error's t law, in half widths.
    """

    half_widths: Array
    scale: float

    def power(self, lifts: Array) -> Array:
        margins = np.asarray(lifts)[..., None] / self.half_widths - 1
        return stdtr(_DEGREES, margins / self.scale).mean(axis=-1)

    def lift(self, power: float) -> float:
        """Return the smallest lift that is found with this probability."""
        top = self.half_widths.max() * (2 + self.scale * abs(stdtrit(_DEGREES, power)))
        if self.power(np.zeros(())) >= power:
            return 0.0
        return float(brentq(lambda lift: self.power(lift) - power, 0, top))


def power_curves(errors: Array, half_widths: Array, level: float) -> list[PowerCurve]:
    """Return each group's curve, from back-tests of shape (groups, windows).

    A few windows cannot show how large a group's errors are beside its intervals. So its own
    ratios are shrunk toward those of all the groups, and these toward what the fit claims.
    """
    ratios, count = np.abs(errors) / half_widths / _MEAN_SIZE, errors.shape[1]
    claimed = 1 / stdtrit(_DEGREES, 0.5 + level / 2)
    usual = (count * ratios.mean() + _TRUST_IN_FIT * claimed) / (count + _TRUST_IN_FIT)
    scales = (ratios.sum(axis=1) + _TRUST_IN_DESIGN * usual) / (count + _TRUST_IN_DESIGN)
    return [
        PowerCurve(halves, float(scale)) for halves, scale in zip(half_widths, scales, strict=True)
    ]
