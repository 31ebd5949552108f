"""Proximal synthetic control by GMM. Importing this loads neither PyMC nor matplotlib."""

from freq_psc import datasets
from freq_psc._data.panel import Panel
from freq_psc._errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    PanelError,
    PSCWarning,
    ShortPanelWarning,
)
from freq_psc._gmm.fit import fit
from freq_psc._gmm.result import GMMResult
from freq_psc._model.bridges import Bridge, Sieve
from freq_psc._model.trends import Polynomial, Seasonal, Spline

__all__ = [
    "Bridge",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataWarning",
    "GMMResult",
    "IdentificationWarning",
    "PSCWarning",
    "Panel",
    "PanelError",
    "Polynomial",
    "Seasonal",
    "ShortPanelWarning",
    "Sieve",
    "Spline",
    "datasets",
    "fit",
]
