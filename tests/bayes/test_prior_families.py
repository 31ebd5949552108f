"""Priors that need NUTS, each against flat-prior draws reweighted by its density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import (
    assert_same_distribution,
    draws,
    effective_draws,
    exact,
    factor_frame,
    nuts,
    wide_panel,
)

import bayes_psc
from bayes_psc import Dirichlet, Flat, Horseshoe, Priors, RandomWalk, SumToOne
from bayes_psc._priors.resolved import no_priors
from bayes_psc._sampling.exact import sample_exact
from freq_psc import PanelError


@pytest.mark.slow(ci=6)
def test_dirichlet_weights_and_a_users_own_distribution(panel, tmp_path):
    import pymc as pm

    priors = Priors(weights=Dirichlet([20, 40]), trend={"linear": pm.HalfNormal.dist(1)})
    post = nuts(panel, priors=priors)
    assert (draws(post, "weights") > 0).all()
    np.testing.assert_allclose(draws(post, "weights").sum(axis=1), 1)
    reference = exact(panel, priors=Priors(weights=SumToOne(100), trend=Flat()), draws=50_000)
    first, slope = draws(reference, "weights")[:, 0], draws(reference, "trend")[:, 1]
    density, size = stats.beta.pdf(first, 20, 40) * stats.halfnorm.pdf(slope), effective_draws(post)
    assert_same_distribution(draws(post, "weights")[:, 0], first, size, density)
    assert_same_distribution(draws(post, "trend")[:, 1], slope, size, density)
    assert_same_distribution(draws(post), draws(reference), size, density)

    post.save(tmp_path / "fit.nc")
    loaded = bayes_psc.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(post.summary())
    with pytest.raises(PanelError, match=r"priors=\.\.\."):
        loaded.refit()
    assert (
        bayes_psc.load(tmp_path / "fit.nc", priors=priors).refit(progressbar=False).att == post.att
    )


@pytest.mark.slow(ci=6)
def test_the_horseshoe_shrinks_an_idle_donor():
    frame = factor_frame(n_proxies=4)
    rng = np.random.default_rng(1)
    idle = 5 + 2 * rng.standard_normal(len(frame))
    for name in ("w3", "z5", "z6"):
        frame[name] = idle + rng.standard_normal(len(frame))
    panel = wide_panel(frame, donors=["w1", "w2", "w3"])
    priors = Priors(weights=Horseshoe())
    post = nuts(panel, priors=priors)
    flat = replace(no_priors(5), bias=post._target.plan.bias)  # on the same quasi-likelihood
    weights = sample_exact(replace(post._target, plan=flat), 4, 10_000, seed=1).flat[:, :3]

    # The horseshoe's density, by averaging normal densities over draws of its scales.
    overall = np.abs(rng.standard_cauchy((4000, 1))) * 0.5 / np.sqrt(panel.n_pre)
    spike = overall * np.abs(rng.standard_cauchy((4000, 3)))
    variance = 1 / (1 / spike**2 + rng.gamma(2, 1 / 8, (4000, 1)))
    y, donors = panel.y[: panel.n_pre], panel.W[: panel.n_pre]
    sizes = np.maximum(np.linalg.norm(y) / np.linalg.norm(donors, axis=0), y.std() / donors.std(0))
    density = sum(
        np.exp(-((weights / sizes) ** 2) @ (0.5 / part.T)) @ part.prod(axis=1) ** -0.5
        for part in np.split(variance, 20)
    )
    found = draws(post, "weights")[:, 2]
    assert_same_distribution(found, weights[:, 2], effective_draws(post), density)
    assert np.abs(found).mean() < np.abs(weights[:, 2]).mean()


@pytest.mark.slow(ci=6)
def test_a_random_walk_learns_its_smoothness():
    wave = 3 * np.sin(np.linspace(0, 2 * np.pi, 40))
    smoothness = []
    for effect in (np.full(40, 2.0), wave):
        frame = factor_frame(n_post=40, effect=0)
        frame.iloc[60:, 0] += effect
        post = nuts(wide_panel(frame), priors=Priors(trend=RandomWalk()), chains=2, tune=400)
        path = post.effect_path()
        assert np.sqrt(np.mean((path["mean"] - effect) ** 2)) < 0.35  # the raw gap's is 0.62
        assert np.mean((path["lower"] < effect) & (effect < path["upper"])) > 0.85
        smoothness.append(np.median(draws(post, "smoothness")))
    assert smoothness[1] > 3 * smoothness[0]


@pytest.mark.parametrize("weights", [Dirichlet(), Horseshoe()])
def test_the_exact_sampler_refuses_them(panel, weights):
    with pytest.raises(PanelError, match='Use sampler="nuts"'):
        exact(panel, priors=Priors(weights=weights))


def test_prior_predictive_draws(panel):
    import pymc as pm

    priors = Priors(weights=Dirichlet([2, 6]), trend=bayes_psc.Normal(1, 0.5))
    prior = bayes_psc.prior_predictive(panel, priors=priors, trend="constant", seed=0)["prior"]
    assert stats.kstest(prior["att"].values.ravel(), stats.norm(1, 0.5).cdf).pvalue > 0.001
    weights = prior["weights"].values
    assert stats.kstest(weights[..., 0].ravel(), stats.beta(2, 6).cdf).pvalue > 0.001
    np.testing.assert_allclose(prior["counterfactual"].values, weights @ panel.W.T)
    own = bayes_psc.prior_predictive(panel, priors=Priors(pm.Laplace.dist([0, 1], 2)), seed=0)
    second = own["prior"]["weights"].values[..., 1].ravel()
    assert stats.kstest(second, stats.laplace(1, 2).cdf).pvalue > 0.001
    with pytest.raises(PanelError, match="flat prior has no draws"):
        bayes_psc.prior_predictive(panel, priors=Priors(weights=Flat()))
