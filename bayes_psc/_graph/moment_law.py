"""The quasi-likelihood as a PyMC distribution, which has a density and can be drawn from."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from bayes_psc._likelihood.log_terms import student_terms
from bayes_psc._likelihood.mixture import NORMAL_DOF, Mixture


def observe_moments(moments: TensorVariable, mixture: Mixture) -> None:
    """Add `proxy_moments` to the open model: centred on the sample moments, and observed at 0."""
    options = {"observed": np.zeros(mixture.rank), "dims": "moment"}
    if mixture.factors is None and mixture.dof >= NORMAL_DOF and len(mixture.scales) == 1:
        pm.MvNormal("proxy_moments", moments, chol=mixture.roots[0], **options)
        return
    pm.CustomDist(
        "proxy_moments",
        moments,
        logp=partial(_log_density, mixture),
        dist=partial(_draw, mixture),
        signature="(n)->(n)",
        class_name="StudentTMixture" if mixture.factors is None else "NormalScaleMixture",
        **options,
    )


def _log_density(mixture: Mixture, value: TensorVariable, mean: TensorVariable) -> TensorVariable:
    errors = value - mean
    if mixture.factors is not None:
        distances = pt.sum(errors**2, axis=-1, keepdims=True) / mixture.components[0]
    else:
        distances = (errors[:, None] * errors[None]).ravel() @ mixture.precisions.T
    terms = student_terms(distances, mixture.log_constants, mixture.dof, mixture.rank, pt.log1p)
    return pt.logsumexp(terms, axis=-1)


def _draw(mixture: Mixture, mean: TensorVariable, size: TensorVariable) -> TensorVariable:
    factors, log_weights = mixture.components
    which = pm.Categorical.dist(softmax(log_weights))
    errors = pm.Normal.dist(shape=mixture.rank)
    if mixture.factors is not None:
        return mean + pt.constant(np.sqrt(factors))[which] * errors
    precision = pm.Gamma.dist(mixture.dof / 2, mixture.dof / 2)
    return mean + pt.constant(mixture.roots)[which] @ errors / pt.sqrt(precision)
