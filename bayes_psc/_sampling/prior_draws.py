"""Draws from the priors alone."""

import numpy as np

from bayes_psc._labels import coordinates
from bayes_psc._priors.resolved import ResolvedPriors
from freq_psc import PanelError
from freq_psc._common.linalg import left_inverse
from freq_psc._common.types import Array
from freq_psc.seam import Estimate

_IMPROPER = "A flat prior has no draws. Use the default priors, or proper ones."


def sample_prior(plan: ResolvedPriors, count: int, seed: int) -> Array:
    """Draw theta, shape (count, parameters)."""
    return draw_prior(plan, count, seed)[0]


def draw_prior(
    plan: ResolvedPriors, count: int, seed: int, estimate: Estimate | None = None
) -> tuple[Array, dict[str, Array]]:
    """Draw the value of each of the prior's rows, and solve for theta.

    Return theta, and the hyperparameters by name. Given the `estimate`, those include the
    unobserved variables of the user's added terms.
    """
    rng = np.random.default_rng(seed)
    rows = plan.all_rows
    if len(rows) < rows.shape[1]:
        raise PanelError(_IMPROPER)
    inverse = left_inverse(rows)
    if plan.gaussian:
        return (plan.mean + plan.sd * rng.standard_normal((count, len(plan.sd)))) @ inverse.T, {}

    import pymc as pm
    import pytensor.tensor as pt

    from bayes_psc._graph import variables as shared
    from bayes_psc._graph.user_priors import Copier

    coords = estimate and coordinates(estimate.panel, estimate.labels)
    with pm.Model(coords=coords, model=None) as model:
        copier = Copier(estimate.labels if estimate else ())
        values = [plan.mean + plan.sd * pm.Normal.dist(shape=len(plan.sd))]
        values += [shared.native_prior(part, copier) for part in plan.natives]
        values += [pm.Normal.dist(0, shared.learned_scales(part)) for part in plan.learned]
        theta, extras = inverse @ pt.concatenate(values), copier.hyperpriors
        if estimate is not None and plan.extend is not None:
            shared.name_quantities(estimate, theta)
            extras = extras + shared.unobserved(shared.add_terms(plan.extend), model)
    names = shared.learned_names(plan) + [variable.name for variable in extras]
    try:
        outputs = [theta, *(model[name] for name in names)]
        first, *rest = pm.draw(outputs, count, random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError as error:
        raise PanelError(_IMPROPER) from error
    return first, dict(zip(names, rest, strict=True))
