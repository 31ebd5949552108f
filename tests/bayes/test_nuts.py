"""NUTS against GMM and against the exact sampler. Most fits here share one compiled model."""

import sys

import numpy as np
import pytest
from support import (
    assert_same_distribution,
    draws,
    effective_draws,
    exact,
    factor_panel,
    german_panel,
    nuts,
)

import bayes_psc
import freq_psc
from bayes_psc import Drift, Normal, Priors, SumToOne
from bayes_psc._sampling import engine


@pytest.mark.parametrize("noise", ["hc", "hac"])
@pytest.mark.parametrize("weighting", ["identity", "2sls", "efficient"])
def test_flat_priors_reproduce_gmm(noise, weighting):
    panel = factor_panel(rho=0.4)
    post = nuts(panel, noise=noise, weighting=weighting, priors="flat")
    gmm = freq_psc.fit(panel, cov=noise, weighting=weighting, trend="linear")
    found, expected = post.summary(), gmm.summary().to_frame()
    np.testing.assert_array_less(abs(found["mean"] - expected["estimate"]), 4 * found["mcse_mean"])
    np.testing.assert_array_less(abs(found["sd"] - expected["se"]), 4 * found["mcse_sd"])
    assert post.check_against_gmm().agrees


@pytest.mark.parametrize("noise", ["persistent", "hc", "hac"])
@pytest.mark.parametrize(
    "priors",
    [
        None,
        Priors(weights=Normal(0.5, 0.03), trend=Normal(0, 0.5)),
        Priors(weights=SumToOne(0.1), violation=Drift(0.05)),
    ],
    ids=["default", "conflicting", "constrained"],
)
def test_nuts_and_exact_draws_agree(noise, priors):
    panel = factor_panel(rho=0.6)
    sampled = nuts(panel, noise=noise, priors=priors)
    reference = exact(panel, noise=noise, priors=priors, draws=5000)
    size = effective_draws(sampled)
    for name in ["att", "weights", *["sigma"] * (noise == "persistent")]:
        ours, theirs = (
            draws(one, name).T.reshape(-1, len(draws(one))) for one in (sampled, reference)
        )
        assert_same_distribution(ours[0], theirs[0], size)


def test_the_same_seed_gives_the_same_draws(panel):
    first, again, other = (draws(nuts(panel, seed=seed)) for seed in (5, 5, 6))
    assert (first == again).all()
    assert (first != other).all()


def test_a_second_fit_of_the_same_shape_does_not_compile(panel):
    nuts(panel)
    before = dict(engine._compiled)
    other = nuts(factor_panel(seed=3, n_pre=45, effect=-7))
    assert dict(engine._compiled) == before
    assert other.att == pytest.approx(-7, abs=4 * other.att_se)


def test_too_few_draws_warn_with_a_remedy(panel):
    with pytest.warns(freq_psc.ConvergenceWarning, match="Raise"):
        post = nuts(panel, draws=20, tune=20)
    assert "sampler" in set(post.check_against_gmm().table["cause"])


@pytest.mark.parametrize(
    ("make", "low", "high"),
    [(freq_psc.datasets.california, -35, -14), (german_panel, -2850, -500)],
    ids=["California", "West Germany"],
)
def test_real_panels_converge(make, low, high):
    post = nuts(make())
    summary = post.summary()
    assert not post.idata["sample_stats"]["diverging"].values.any()
    assert summary["r_hat"].max() < 1.01
    assert summary.at["att", "ess_bulk"] > 2000
    assert low < post.att < high
    assert post.check_against_gmm().agrees


@pytest.mark.slow(ci=5)
def test_a_long_run_finds_the_exact_heavy_tails():
    """At this length, intervals that are 4% too narrow would show."""
    panel = freq_psc.datasets.california()
    reference = draws(exact(panel, draws=50_000))
    low, high = np.quantile(reference, [0.1, 0.9])
    sampled = draws(nuts(panel, draws=15_000, tune=500))
    batches = ((low < sampled) & (sampled < high)).reshape(100, -1).mean(axis=1)
    error = np.sqrt(batches.var(ddof=1) / len(batches) + 0.8 * 0.2 / len(reference))
    assert batches.mean() == pytest.approx(0.8, abs=3.5 * error)


def test_pymc_takes_over_where_nutpie_cannot_run(panel, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    monkeypatch.setattr(engine, "_compiled", type(engine._compiled)())
    with pytest.warns(freq_psc.PSCWarning, match="nutpie cannot run"):
        post = nuts(panel, noise="hc", chains=2, tune=300)
    assert_same_distribution(draws(post), draws(exact(panel, noise="hc")), effective_draws(post))


def test_the_exposed_model_has_the_posterior_density(panel):
    import pymc as pm

    post = exact(panel, noise="hc", priors="flat")
    model = post.model
    assert isinstance(model, pm.Model)
    assert list(model.coords["donor"]) == ["w1", "w2"]
    pm.set_data({"stretch": [0, 0.5, 1, 3]}, model)  # any stretch must leave the density as it is
    outputs = [*model.replace_rvs_by_values([model["theta"]]), model.logp()]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    precision, offsets = np.linalg.inv(post.gmm.vcov), []
    for z in np.random.default_rng(0).standard_normal((4, 4)):
        theta, density = evaluate({"z": z})
        slopes = [evaluate({"z": z + h})[0] - evaluate({"z": z - h})[0] for h in 1e-5 * np.eye(4)]
        jacobian = np.linalg.slogdet(slopes)[1]
        gap = theta - post.gmm.params.to_numpy()
        offsets.append(density - jacobian + gap @ precision @ gap / 2)
    assert np.ptp(offsets) < 1e-6


def test_nuts_is_the_default_sampler(panel):
    assert bayes_psc.fit(panel, seed=0, progressbar=False).options["sampler"] == "nuts"
