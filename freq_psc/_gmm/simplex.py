"""Proximal weights that are non-negative and sum to one."""

from freq_psc._common.errors import PanelError
from freq_psc._common.types import Array
from freq_psc._gmm.solve import point_estimate
from freq_psc._model.design import Design
from freq_psc._panel.donor_choice import simplex_least_squares


def check_simplex(design: Design) -> None:
    """Refuse a design whose bridge has anything but donor weights."""
    if design.options.bridge != "linear" or design.options.intercept or design.panel.covariates:
        raise PanelError(
            "Simplex weights need the linear bridge, with no intercept or covariates. For those, "
            "use bayes_psc.fit with a Dirichlet prior."
        )


def simplex_weights(design: Design) -> Array:
    """Minimise the GMM objective over the simplex, for a design with no effect terms."""
    data = design.data
    weighted = point_estimate(design)[1] @ data.instruments.T
    return simplex_least_squares(weighted @ data.features, weighted @ data.y)
