"""The PyMC model that users see, and its parts. Importing a module of this loads PyMC."""

from bayes_psc._compat import prepare_pymc

prepare_pymc()
