"""The GMM check passes sound posteriors, and fails on injected faults."""

from dataclasses import replace

import numpy as np
import pytest
from support import exact, factor_panel

import freq_psc
from bayes_psc import Posterior
from bayes_psc._fitting import run

NOISES = ["hc", "hac", "controls", "persistent"]


def tampered(post, shift=0.0, stretch=1.0):
    """Move the effect's draws by so many standard deviations, and stretch them."""
    draws = dict(post._record.draws)
    draws["att"] = post.att + stretch * (draws["att"] - post.att) + shift * post.att_se
    return Posterior(replace(post._record, draws=draws), post._target)


@pytest.mark.parametrize("noise", NOISES)
def test_faulty_draws_are_caught(panel, noise):
    post = exact(panel, noise=noise)
    assert post.check_against_gmm().agrees
    for fault in ({"shift": 200}, {"shift": 0.3}, {"stretch": 0.01}, {"stretch": 1.4}):
        check = tampered(post, **fault).check_against_gmm()
        assert not check.agrees
        assert check.table.at["att", "cause"] == "sampler"
        assert "expected" not in check.verdict


@pytest.mark.parametrize(
    ("noise", "factor"), [("hc", 1.3), ("hac", 0.01), ("controls", 0.7), ("persistent", 0.01)]
)
def test_a_likelihood_of_the_wrong_width_is_caught(panel, monkeypatch, noise, factor):
    sound = run.quasi_likelihood

    def faulty(*arguments):
        likelihood = sound(*arguments)
        return replace(likelihood, factor=factor * likelihood.factor)

    monkeypatch.setattr(run, "quasi_likelihood", faulty)
    check = exact(panel, noise=noise).check_against_gmm()
    assert not check.agrees
    assert check.table.at["att", "cause"] == "likelihood"


@pytest.mark.parametrize("noise", NOISES)
def test_a_likelihood_with_the_wrong_centre_is_caught(panel, monkeypatch, noise):
    post = exact(panel, noise=noise)
    moved = post.gmm.params.to_numpy() + np.array([0, 0, post.att_se, 0])
    monkeypatch.setattr(type(post._target), "centre", moved)
    check = exact(panel, noise=noise).check_against_gmm()
    assert check.table.at["att", "cause"] == "likelihood"
    assert "Do not trust" in check.verdict


def test_a_wide_interval_is_explained_by_what_the_controls_missed():
    post = exact(freq_psc.datasets.california())
    check, controls = post.check_against_gmm(), post._estimate.placebos
    errors = np.abs(controls.att / controls.att_sd) * post._estimate.forecast_sd
    missed = np.sum(errors > 1.96 * post.gmm.att_se)
    assert check.agrees
    assert missed > 5
    assert f"GMM's width would have missed {missed} " in check.verdict
    assert f"{check.table.at['att', 'width_ratio']:.1f} times as wide" in check.verdict


def test_every_control_has_the_plain_estimate_beside_it():
    panel = freq_psc.datasets.california().replace(donors="auto")
    post = exact(panel.replace(donors="all"))
    check = post.check_against_gmm()
    assert check.agrees
    assert check.table.at["att", "width_ratio"] == pytest.approx(1, abs=0.1)
    assert check.plain["att"] == pytest.approx(freq_psc.fit(panel, weighting="2sls").att)
    assert len(check.to_frame()) > 38
    assert "weights[" not in repr(check)
    assert len(check.plot().get_yticklabels()) <= 12
    assert not tampered(post, stretch=0.5).check_against_gmm().agrees


@pytest.mark.parametrize(
    ("design", "method"),
    [
        ("single_proxy", "single_proxy"),
        ("doubly_robust", "doubly_robust"),
        ("doubly_robust", "weighting"),
        ("surrogate", "surrogate"),
        ("surrogate", "surrogate_post"),
    ],
)
def test_the_related_methods(design, method):
    post = exact(freq_psc.simulate(design, n_pre=150, seed=1).panel, method=method, noise="hc")
    check = post.check_against_gmm()
    assert check.agrees
    assert ("the prior alone decides" in check.verdict) == (method == "single_proxy")
    assert not tampered(post, shift=1).check_against_gmm().agrees


@pytest.mark.slow(ci=6)
@pytest.mark.parametrize("noise", NOISES)
def test_sound_posteriors_raise_no_alarm(noise):
    for seed in range(25):
        panel = factor_panel(seed, 30, n_post=10, rho=seed % 5 / 4.2, n_proxies=6)
        assert exact(panel, noise=noise, seed=seed, draws=250).check_against_gmm().agrees
