"""The model that users see, the whitened one and the kernel have one density, point by point."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import factor_panel

import freq_psc
from bayes_psc import Dirichlet, Drift, Flat, Horseshoe, Normal, Priors, RandomWalk, SumToOne
from bayes_psc._fitting import run
from bayes_psc._graph.model import build_model
from bayes_psc._likelihood.mixture import NORMAL_DOF, Mixture
from bayes_psc._sampling import compiling
from bayes_psc._sampling.direct import Direct
from bayes_psc._sampling.kappa_axis import kappa_axis, log_kappa_at
from bayes_psc._sampling.whitened import whitened_model

TIGHT = Priors(weights=Normal(0.5, 0.05), trend=Normal(0, 0.5))
CONSTRAINED = Priors(weights=SumToOne(0.1), violation=Drift(0.05))


def target_of(panel=None, **options):
    model, settings = run.from_defaults(options)
    fitted = run.fit_estimate(panel or factor_panel(rho=0.5), model, settings)
    return run.make_target(fitted, settings)


def interpreted(model, outputs):
    return model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )


def as_point(model, vector):
    """Deal a vector's first entries out to a model's value variables."""
    shapes = model.eval_rv_shapes()
    ends = np.cumsum([np.prod(shapes[value.name], dtype=int) for value in model.value_vars])
    parts = zip(model.value_vars, np.split(vector, ends), strict=False)
    return {value.name: part.reshape(shapes[value.name]) for value, part in parts}


def density_gaps(target, other=None):
    """Return the two models' log densities' difference at random points, net of the Jacobian."""
    fast = whitened_model(target).model
    public = build_model(*vars(other or target).values())
    estimate, likelihood, bias = target.estimate, target.likelihood, target.plan.bias
    law = likelihood.mixture.scale_law
    own = [rv.name for rv in public.free_RVs if rv.name in fast.named_vars]
    outputs = [fast[name] for name in ["fast_theta", "fast_errors", *own]]
    forward = interpreted(fast, [fast.logp(), *fast.replace_rvs_by_values(outputs)])
    public_logp = interpreted(public, public.logp())
    naturals = [rv.type() for rv in public.free_RVs]
    transformed = [
        move.forward(x, *rv.owner.inputs) if (move := public.rvs_to_transforms[rv]) else x + 0
        for rv, x in zip(public.free_RVs, naturals, strict=True)
    ]
    transform = pm.compile(naturals, transformed, mode="FAST_COMPILE")
    template = as_point(fast, np.zeros(100))

    def evaluate(vector):
        ends = np.cumsum([x.size for x in template.values()])
        parts = zip(template.items(), np.split(vector, ends), strict=False)
        point = {name: part.reshape(x.shape) for (name, x), part in parts}
        density, theta, errors, *rest = forward(point)
        found = dict(zip(own, rest, strict=True))
        for block, place in estimate.blocks.items():
            found |= {f"{block}_{k}": x for k, x in enumerate(theta[place])}
            found[block] = theta[place].sum() if block == "intercept" else theta[place]
        found["prior_of_att"] = estimate.att_gradient @ theta
        found["trend_shape"] = target.plan.rows[target.plan.rows[:, -1] != 0] @ theta
        explained = np.hstack([likelihood.factor, likelihood.normal_factor]) @ errors
        violations = np.delete(bias, target.normal_errors, axis=1)
        found["violation"] = np.linalg.lstsq(violations, theta - target.centre - explained)[0]
        errors = errors[: likelihood.mixture.rank]
        values = transform(*(found[rv.name] for rv in public.free_RVs))
        if law:  # the user's model has kappa integrated out
            steps = point["fast_kappa"] + np.array([-1e-5, 0, 1e-5])
            low, log_kappa, high = log_kappa_at(steps, kappa_axis(law), np.sqrt)[0]
            density = density - np.log(high - low)
            joint = stats.norm.logpdf(errors, 0, np.exp(log_kappa)).sum() + law.log_density(
                log_kappa
            )
            density = density - joint + likelihood.mixture.log_density(errors[None])[0]
        return density, values, np.concatenate([*map(np.ravel, values)])

    size, gaps = sum(x.size for x in template.values()), []
    moving = [
        k
        for k, name in enumerate(n for n, x in template.items() for _ in range(x.size))
        if name != "fast_kappa"
    ]
    for vector in 0.7 * np.random.default_rng(0).standard_normal((3, size)):
        density, values, _ = evaluate(vector)
        steps = 1e-4 * np.eye(size)[moving]
        slopes = np.array([evaluate(vector + h)[2] - evaluate(vector - h)[2] for h in steps])
        volume = np.log(np.linalg.svd(slopes, compute_uv=False)).sum()
        point = dict(zip((value.name for value in public.value_vars), values, strict=True))
        gaps.append(density - volume - public_logp(point))
    return np.array(gaps)


def trial(model):
    bias = pm.Normal("trial_bias", 0, 0.2)
    pm.StudentT("trial", nu=4, mu=model["att"] + bias, sigma=0.1, observed=1.8)


def counts():
    return freq_psc.simulate("poisson", n_pre=100, seed=1).panel


CASES = {
    "default": lambda: target_of(),
    "persistent, tight": lambda: target_of(noise="persistent", priors=TIGHT, intercept=True),
    "constrained": lambda: target_of(noise="controls", priors=CONSTRAINED),
    "flat, hac": lambda: target_of(noise="hac", priors="flat"),
    "all controls": lambda: target_of(factor_panel().replace(donors="all"), priors=TIGHT),
    "dirichlet, by term": lambda: target_of(
        priors=Priors(Dirichlet([2, 3]), {"linear": pm.HalfNormal.dist(1), "constant": Flat()})
    ),
    "horseshoe, random walk": lambda: target_of(
        noise="controls", trend=freq_psc.Spline(4), priors=Priors(Horseshoe(), RandomWalk())
    ),
    "hierarchical, a term": lambda: target_of(
        priors=Priors(
            pm.Normal.dist(0.5, pm.HalfNormal.dist(1)),
            pm.Laplace.dist(pm.Normal.dist(0, 1, name="level"), 2),
        ),
        extend=trial,
    ),
    "a prior on att": lambda: target_of(
        trend="quadratic", priors=Priors(att=pm.StudentT.dist(4, mu=1, sigma=2))
    ),
    "a term": lambda: target_of(noise="controls", extend=trial),
    "exp": lambda: target_of(counts(), bridge="exp", effect="ratio", noise="hc"),
    "series": lambda: target_of(bridge="series", noise="hc"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_whitened_model_has_the_density_of_the_users(case):
    assert np.ptp(density_gaps(CASES[case]())) < 1e-5


def test_another_prior_shows_in_that_comparison():
    wider = replace(TIGHT, trend=Normal(0, 0.55))
    assert np.ptp(density_gaps(target_of(priors=TIGHT), target_of(priors=wider))) > 1e-2


def test_the_users_model_has_gmms_normal_density():
    target = target_of(noise="hc", priors="flat")
    model, gmm = (
        build_model(*vars(target).values()),
        freq_psc.fit(target.estimate.panel, cov="hc", weighting="2sls", trend="linear"),
    )
    blocks = model.replace_rvs_by_values([model["weights"], model["trend"]])
    evaluate, gaps = interpreted(model, [model.logp(), *blocks]), []
    for vector in np.random.default_rng(0).standard_normal((4, 4)):
        density, *theta = evaluate(as_point(model, vector))
        gaps.append(
            density - stats.multivariate_normal.logpdf(np.concatenate(theta), gmm.params, gmm.vcov)
        )
    assert np.ptp(gaps) < 1e-6


def kernel_density(numbers, x):
    return compiling.evaluate_kernel(compiling.callbacks("kernel")[0], numbers, x)


@pytest.mark.parametrize("noise", ["controls", "persistent", "hac"])
@pytest.mark.parametrize("priors", [TIGHT, CONSTRAINED], ids=["tight", "constrained"])
def test_the_kernel_has_the_whitened_models_density(noise, priors):
    target = target_of(noise=noise, priors=priors)
    direct, model = Direct.of(target), whitened_model(target).model
    outputs = [model[name] for name in ("fast_theta", "fast_errors", "fast_log_prior")]
    evaluate = interpreted(model, [model.logp(), *model.replace_rvs_by_values(outputs)])
    numbers, gaps = direct.numbers(), []
    for x in np.random.default_rng(0).standard_normal((4, direct.size)):
        point = {"fast_u": x[:-1], "fast_kappa": x[-1]} if noise == "controls" else {"fast_u": x}
        expected, *parts = evaluate(point)
        value, gradient = kernel_density(numbers, x)
        gaps.append(value - expected)
        for found, part in zip(direct.unwhiten(x), parts, strict=True):
            np.testing.assert_allclose(found, part, rtol=1e-8, atol=1e-10)
        steps = 1e-5 * np.eye(direct.size)
        slopes = [
            kernel_density(numbers, x + h)[0] - kernel_density(numbers, x - h)[0] for h in steps
        ]
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-5, rtol=1e-5, atol=1e-6)
    assert np.ptp(gaps) < 1e-7


@given(st.integers(1, 400), st.floats(0.1, 1.0), st.floats(-1.5, 1.5))
def test_the_grid_integrates_kappa_out_at_any_rank(rank, spread, place):
    probits = np.linspace(-2.875, 2.875, 24)
    masses = stats.norm.pdf(probits) / stats.norm.pdf(probits).sum()
    logs = spread * np.sinh(probits / 2) * 2
    mixture = Mixture(np.log(masses), np.eye(rank)[None], NORMAL_DOF, {}, np.exp(2 * logs))
    law, size = mixture.scale_law, np.exp(spread * place)
    assert (law.mean, law.sd) == pytest.approx((0, np.sqrt(masses @ logs**2)), abs=3e-3)
    found = mixture.log_density(np.full((1, rank), size))[0]
    t = np.linspace(-6, 6, 6001)
    joint = rank * stats.norm.logpdf(size, 0, np.exp(t)) + law.log_density(t)
    assert integrate.trapezoid(np.exp(joint - found), t) == pytest.approx(1, abs=1e-5)
