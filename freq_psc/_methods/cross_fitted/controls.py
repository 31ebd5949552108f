"""The indexed controls, with what every target's fit needs of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted.kalman import DECAYS, Filters


@dataclass(frozen=True, eq=False)
class IndexedControls:
    """Series of shape (T, controls), centred on their pre periods, and the periods' steps."""

    series: Array
    steps: IntArray
    n_pre: int

    @property
    def before(self) -> Array:
        return self.series[: self.n_pre]

    @property
    def horizons(self) -> IntArray:
        """Steps since the last pre period."""
        return self.steps[self.n_pre :] - self.steps[self.n_pre - 1]

    @cached_property
    def response(self) -> Array:
        """Times an estimate, this is the counterfactual. Shape (post periods, entries)."""
        return np.hstack([self.series[self.n_pre :], self.state_response])

    @cached_property
    def state_response(self) -> Array:
        """Times the gap's states, this is its forecast. Shape (post periods, states)."""
        return DECAYS ** self.horizons[:, None]

    @property
    def slopes(self) -> Array:
        """Times a series' pre periods, these give its states. Shape (models, states, T0)."""
        return self.filters.slopes

    @cached_property
    def filters(self) -> Filters:
        return Filters.over(self.steps[: self.n_pre])

    @cached_property
    def states(self) -> Array:
        """Each control's own level and states, shape (models, len(DECAYS), controls)."""
        return self.slopes @ self.before
