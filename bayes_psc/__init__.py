"""Bayesian proximal synthetic control. PyMC loads only when a fit needs it."""

from bayes_psc import sensitivity
from bayes_psc._fit import fit, fit_many, load, prior_predictive
from bayes_psc._hierarchical import pool
from bayes_psc._priors.families import (
    Dirichlet,
    Flat,
    Horseshoe,
    Normal,
    Priors,
    RandomWalk,
    SumToOne,
)
from bayes_psc._priors.violations import Drift, ProxyViolation, Spillover
from bayes_psc._report.page import report
from bayes_psc._results.posterior import Posterior

__all__ = [
    "Dirichlet",
    "Drift",
    "Flat",
    "Horseshoe",
    "Normal",
    "Posterior",
    "Priors",
    "ProxyViolation",
    "RandomWalk",
    "Spillover",
    "SumToOne",
    "fit",
    "fit_many",
    "load",
    "pool",
    "prior_predictive",
    "report",
    "sensitivity",
]
