"""Forecasts of the gap that the weights leave, under each setting of its noise.

The gap is a level, plus an AR(1) state, plus white noise. One shock moves the level and the state.
If it moves only the state, an open gap closes again. If only the level, the gap is a random walk.
If both, in opposite directions, the gap's changes are AR(1), and a gap that was widening goes on
widening for a while. The level starts from a flat prior. Kalman's filter takes time in proportion
to the periods, and steps over any that are missing.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.progress import progress
from freq_psc._common.types import Array, IntArray

# A setting's AR coefficient, the shock's share of a period's new variance, and whether it lasts.
RHO, SHARE, LASTING = np.transpose(
    [
        (0.0, 0.0, 0),  # white noise, which the others are measured against
        (0.5, 1.0, 0),
        (0.8, 0.3, 0),
        (0.8, 1.0, 0),
        (0.95, 0.3, 0),
        (0.0, 0.1, 1),
        (0.0, 0.4, 1),
        (0.0, 1.0, 1),
        (0.5, 1.0, 1),
        (0.8, 0.3, 1),
    ]
)
WHITE = 1 - SHARE
ON_LEVEL = np.sqrt(SHARE) * LASTING / (1 - RHO)
ON_STATE = np.sqrt(SHARE) - ON_LEVEL

# An estimate has one entry for the level, and one for the states that share each AR coefficient.
DECAYS = np.append(1, np.unique(RHO[RHO > 0]))
PLACES = np.zeros((len(RHO), len(DECAYS), 2))
PLACES[:, 0, 0], PLACES[:, :, 1] = 1, RHO[:, None] == DECAYS


@dataclass(frozen=True, eq=False)
class Filters:
    """Every setting's filter over the pre periods, for noise whose new variance is one.

    Attributes
    ----------
    decays, variances : ndarray, shape (T0 - 1, settings)
        What the state keeps from one period to the next, and the variance of the surprise there.
    gains : ndarray, shape (T0 - 1, 2, settings)
        How far a surprise moves the level and the state.
    slopes : ndarray, shape (settings, len(DECAYS), T0)
        Times a series, these give its level and states in the last period.
    covariance : ndarray, shape (settings, len(DECAYS), len(DECAYS))
        That of those estimates' errors.
    """

    decays: Array
    variances: Array
    gains: Array
    slopes: Array
    covariance: Array

    @staticmethod
    def over(steps: IntArray) -> "Filters":
        gaps = np.diff(steps)[:, None]
        decays, shocks = RHO**gaps, np.stack(_shock_moments(gaps), axis=1)
        variances, gains = np.empty_like(decays), np.empty((len(gaps), 2, len(RHO)))

        # The first period fixes the level, but for the state and the white noise.
        state = ON_STATE**2 / (1 - RHO**2)
        level, both = state + WHITE, -state
        for t, (decay, new) in enumerate(zip(decays, shocks, strict=True)):
            level, both, state = level + new[0], both * decay + new[1], state * decay**2 + new[2]
            with_level, with_state = level + both, both + state
            variances[t] = with_level + with_state + WHITE
            gains[t] = first, second = with_level / variances[t], with_state / variances[t]
            level, both = level - first * with_level, both - first * with_state
            state = state - second * with_state
        covariance = PLACES @ np.array([[level, both], [both, state]]).T @ PLACES.mT
        return Filters(decays, variances, gains, PLACES @ _slopes(decays, gains), covariance)

    def squares(self, series: Array) -> Array:
        """Return the sums of squared standardised surprises, (k, settings), from shape (T0, k)."""
        state = np.zeros((series.shape[1], len(RHO)))
        level, total = state + series[0, :, None], state.copy()
        for t in progress(range(len(self.decays)), "Fitting the controls"):
            state *= self.decays[t]
            surprise = series[t + 1, :, None] - level - state
            level += self.gains[t, 0] * surprise
            state += self.gains[t, 1] * surprise
            total += surprise**2 / self.variances[t]
        return total


def _slopes(decays: Array, gains: Array) -> Array:
    """Trace the last level and state back to each period, shape (settings, 2, T0)."""
    slopes = np.empty((len(decays) + 1, 2, len(RHO)))
    on_level, on_state = np.eye(2)[..., None] * np.ones(len(RHO))
    for t in reversed(range(len(decays))):
        slopes[t + 1] = direct = on_level * gains[t, 0] + on_state * gains[t, 1]
        on_level, on_state = on_level - direct, (on_state - direct) * decays[t]
    slopes[0] = on_level
    return slopes.T


def _shock_moments(steps: IntArray | float) -> tuple[Array, Array, Array]:
    """Return the level's variance, the covariance and the state's variance from so many shocks."""
    return (
        ON_LEVEL**2 * steps,
        ON_LEVEL * ON_STATE * (1 - RHO**steps) / (1 - RHO),
        ON_STATE**2 * (1 - RHO ** (2 * steps)) / (1 - RHO**2),
    )


def fresh_shocks(horizons: IntArray) -> Array:
    """Return each setting's shock variances as independent processes, (settings, len(DECAYS)).

    Where a shock moves both level and state, a random walk stands in, which has the same variance
    at the mean horizon.
    """
    middle = float(horizons.mean())
    level, both, state = _shock_moments(middle)
    walk = LASTING * (level + 2 * both + state) / middle
    return (PLACES @ np.column_stack([walk, (1 - LASTING) * SHARE])[..., None])[..., 0]


def as_stationary(variance: float, periods: int) -> Array:
    """Describe each setting as AR(1) plus white noise, with this variance around its own mean.

    Return rows of rho (below one), the AR part's share of the variance, and the standard deviation.
    """
    rho, lags = np.where(LASTING, 0.998, RHO), np.arange(1, periods)
    share = SHARE / (SHARE + WHITE * (1 - rho**2))
    seen = np.average(1 - share[:, None] * rho[:, None] ** lags, axis=1, weights=periods - lags)
    return np.array([rho, share, np.sqrt(variance / seen)])
