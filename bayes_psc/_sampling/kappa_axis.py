"""The coordinate x in which NUTS samples log kappa, for NumPy, PyTensor and Numba alike.

The law of log kappa ends abruptly below its least component, and NUTS would diverge at that wall.
So the map from x flattens there, along a hyperbola h:

    log kappa = a + b x + c h(x - KNEE),  where h(t) = (t + sqrt(t^2 + 1)) / 2.
"""

from collections.abc import Callable

import numpy as np

from bayes_psc._likelihood.log_terms import Values
from bayes_psc._likelihood.scale import ScaleLaw
from freq_psc._common.types import Array

# In x, which is near a standard normal. The least component has about 0.15% of the mass, so it
# belongs at -3. The knee is a judgement that bears on speed alone.
_LEAST, _KNEE = -3.0, -2.0


def kappa_axis(law: ScaleLaw) -> Array:
    """Return a, b and c: the mean lies at x = 0, and the wall is about one unit of x wide."""
    least, middle = log_kappa_at(np.array([_LEAST, 0.0]), np.array([0, 0, 1]), np.sqrt)[0]
    b = min(law.widths[0], law.sd)
    c = max((law.mean - law.centres[0] + b * _LEAST) / (middle - least), law.sd - b)
    return np.array([law.mean - c * middle, b, c])


def log_kappa_at(
    x: Values, axis: Values, sqrt: Callable[[Values], Values]
) -> tuple[Values, Values, Values]:
    """Return log kappa and its first two derivatives in x. `sqrt` is the calling library's."""
    a, b, c, t = axis[0], axis[1], axis[2], x - _KNEE
    root = sqrt(t * t + 1)
    return a + b * x + c * (t + root) / 2, b + c * (1 + t / root) / 2, c / (2 * root * root * root)
