"""The prior of the persistent noise, on a grid.

The residual is sigma (u + w). w is white, with variance 1 - s. u is AR(1), with coefficient rho
and variance s, and over the first post periods its shocks grow to kappa times their size. Drift
with the effect's own shape leaves no trace in the residuals, so in the estimate's variance those
shocks count 1 + (unseen - 1) rho times over.

The grids and their probabilities are judgements, checked on simulated and real panels:
benchmarks/noise_choice.py measures the coverage and width with each part taken away.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from freq_psc._common.types import Array

DiscretePrior = tuple[tuple[float, float], ...]  # (value, relative probability)


@dataclass(frozen=True)
class NoisePrior:
    """Independent priors on the noise's parameters, beside a point mass on pure white noise.

    Attributes
    ----------
    ridge : float, optional
        How far the weights may stray from equal shares where the noise is learned, in such
        shares. Uniform weights on the simplex give about 1. None learns it at the GMM solution.
    """

    white: float = 0.5
    rho: DiscretePrior = tuple(
        (value, 1.0) for value in (-0.4, 0.0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.99, 0.998)
    )
    share: DiscretePrior = ((0.15, 0.2), (0.4, 0.5), (0.7, 1.0), (0.9, 2.0), (0.99, 3.0))
    kappa: DiscretePrior = ((1.0, 4.0), (2.0, 3.0), (4.0, 2.0), (8.0, 1.0))
    unseen: DiscretePrior = ((1.0, 1.0), (7.0, 1.0))
    ridge: float | None = 1.0

    @cached_property
    def points(self) -> Array:
        """Rows of rho, s, kappa and log prior mass, shape (4, points)."""
        grid = np.array(list(product(self.rho, self.share, self.kappa)))
        mass = grid[:, :, 1].prod(axis=1)
        points = np.column_stack([grid[:, :, 0], np.log((1 - self.white) * mass / mass.sum())])
        if self.white:
            points = np.vstack([[0, 0, 1, np.log(self.white)], points])
        return points.T


DEFAULT_NOISE = NoisePrior()
WORKING_NOISE = NoisePrior(kappa=((1.0, 1.0),))  # for the pre periods alone
