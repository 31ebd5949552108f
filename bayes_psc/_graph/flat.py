"""A flat prior that `pm.model_to_graphviz` can draw."""

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV

from freq_psc._common.types import Array


class _UndefinedDraws(FlatRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        return np.full(() if size is None else size, np.nan)


class DrawableFlat(pm.Flat):
    """As `pm.Flat`, but a draw is NaN and no error. PyMC finds a node's shape by drawing it."""

    rv_op = _UndefinedDraws()
