"""Noise learned from the controls: against dense matrices, refits by hand and known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_rate, covers, draws, exact, factor_frame, factor_panel, wide_panel

import bayes_psc
import freq_psc
from freq_psc import Panel, PanelError
from freq_psc._noise.persistent import Clock
from freq_psc._placebo.fits import sharing_placebos

CALIFORNIA = freq_psc.datasets.california_table()
DONORS = freq_psc.datasets.california().donors


def california(donors, added=0.0):
    table = CALIFORNIA.copy()
    table.loc[1989:, "California"] += added
    return Panel.from_wide(table, treated="California", start=1989, donors=donors)


def wandering(seed, n_pre=24, n_post=8, controls=11, jump=1.0):
    """Exchangeable units whose own random walks take `jump` times larger steps after the start."""
    rng, n = np.random.default_rng(seed), n_pre + n_post
    common = np.cumsum(2 * rng.standard_normal((n, 1)), axis=0) * rng.uniform(
        0.5, 1.5, controls + 1
    )
    steps = 0.3 * rng.standard_normal(common.shape) * np.repeat([1, jump], [n_pre, n_post])[:, None]
    return pd.DataFrame(50 + common + steps.cumsum(axis=0) + 0.3 * rng.standard_normal(steps.shape))


def test_the_forecast_equals_dense_algebra():
    frame = factor_frame(3, 30, 8, rho=0.7).drop(index=[5, 6, 33])
    estimate = freq_psc.fit(wide_panel(frame, 31), trend="linear")._estimate
    forecast, steps, n_pre = estimate.forecast, estimate.panel.steps, estimate.panel.n_pre
    lags, residuals = np.abs(steps[:, None] - steps), estimate.noise_residuals(n_pre, 1.0)
    noise, opened = 0, 0
    for rho, share, sigma, mass in forecast.grid.T:
        dense = share * rho**lags + (1 - share) * np.eye(len(steps))
        noise += mass * sigma**2 * dense
        opened += mass * dense[n_pre:, :n_pre] @ np.linalg.solve(dense[:n_pre, :n_pre], residuals)
    noise[n_pre:, n_pre:] += np.outer(opened, opened)
    influence = estimate.influence
    np.testing.assert_allclose(
        forecast.cov_factor.T @ forecast.cov_factor, influence.T @ noise @ influence
    )
    gaps = np.eye(len(steps))[n_pre:] - estimate.panel.W[n_pre:] @ influence[:, :2].T
    expected = gaps @ noise @ gaps.T
    np.testing.assert_allclose(forecast.period_sd**2, np.diag(expected))
    drawn = forecast.draw(40_000, np.random.default_rng(0))
    products = drawn[:, :, None] * drawn[:, None]
    assert (np.abs(products.mean(0) - expected) < 4.5 * products.std(0) / 200).all()


def test_pure_white_noise_leaves_no_gap_open():
    clock = Clock(np.arange(1, 6), np.zeros(5))
    states = clock.last_state(np.arange(5.0), np.array([[0.9, 0.9], [0, 1], [1, 1]]))
    np.testing.assert_allclose(states, [0, 4], atol=1e-12)


def test_each_control_is_fitted_as_a_user_would_without_the_treated_unit():
    controls = exact(california(DONORS))._estimate.placebos
    assert len(controls.units) == 38
    for unit, att in list(zip(controls.units, controls.att, strict=True))[::9]:
        panel = Panel.from_wide(CALIFORNIA.drop(columns="California"), treated=unit, start=1989)
        assert att == pytest.approx(freq_psc.fit(panel, weighting="2sls").att)


@pytest.fixture(scope="module", params=[DONORS, "all"], ids=["named", "all"])
def base(request):
    return request.param, exact(california(request.param))


@settings(max_examples=4)
@given(size=st.floats(-1e5, 1e5), shape=st.sampled_from(["spike", "decay", "ramp"]))
def test_an_added_path_moves_the_effect_and_not_the_width(base, size, shape):
    (donors, before), t = base, np.arange(12)
    added = size * {"spike": 1.0 * (t == 4), "decay": np.exp(-t / 2), "ramp": t / 11}[shape]
    after, extra_factor = exact(california(donors, added)), 0.02 * before.att_se
    assert after.att - before.att == pytest.approx(added.mean(), abs=extra_factor)
    assert np.ptp(after.interval()) == pytest.approx(np.ptp(before.interval()), rel=0.02)
    for edge in ("lower", "upper"):
        moved = after.effect_path()[edge] - before.effect_path()[edge]
        np.testing.assert_allclose(moved, added, atol=20 * extra_factor)


def test_paths_agree_with_each_draw(base):
    post = base[1]
    np.testing.assert_allclose(draws(post, "effect").mean(axis=1), draws(post), atol=1e-8)
    np.testing.assert_allclose(draws(post, "effect").sum(axis=1), draws(post, "cumulative"))
    predicted = post.idata["posterior_predictive"]["predicted"].values.reshape(4000, -1)
    np.testing.assert_allclose(post.panel.y[19:] - predicted[:, 19:], draws(post, "effect"))
    assert {"rho", "s", "kappa", "sigma"} <= set(post.idata["posterior"].data_vars)


def test_a_named_trend_keeps_its_shape():
    path = exact(california(DONORS), trend="linear").effect_path()["mean"]
    np.testing.assert_allclose(np.diff(path, 2), 0, atol=1e-9)


@pytest.mark.slow(ci=6)
def test_the_controls_show_a_change_that_the_pre_periods_cannot():
    """Every unit wanders five times as fast after the start."""
    hits = {"att": [], "first": [], "last": [], "halfway": [], "hac": []}
    for seed in range(60):
        panel = Panel.from_wide(wandering(seed, jump=5), treated=0, start=24)
        post = exact(panel, draws=250)
        inside = [
            table.eval("lower <= 0 <= upper")
            for table in (post.effect_path(0.8), post.cumulative_path(0.8))
        ]
        found = (
            covers(post, 0, 0.8),
            inside[0].iloc[0],
            inside[0].iloc[-1],
            inside[1].iloc[3],
            covers(post.gmm, 0, 0.8),
        )
        for name, hit in zip(hits, found, strict=True):
            hits[name].append(hit)
    assert_rate(hits.pop("hac"), 0, 0.5)
    for rates in hits.values():
        assert_rate(rates, 0.8, 0.8)


def test_the_result_says_which_noise_served(post, tmp_path):
    assert (post.noise, post.noise_controls) == ("controls", 6)
    assert "learned from 6 controls" in repr(post)
    few = factor_panel(n_proxies=2)
    assert (exact(few).noise, exact(few).noise_controls) == ("persistent", 0)
    assert post.refit(few).noise == "persistent"
    exact(post.panel, noise="persistent").save(tmp_path / "fit.nc")
    assert bayes_psc.load(tmp_path / "fit.nc").refit(trend="constant").noise == "persistent"


def test_proxies_that_end_at_the_start_cannot_show_the_noise():
    frame = factor_frame()
    frame.loc[61:, "z1":] = np.nan
    assert exact(wide_panel(frame)).noise == "persistent"
    with pytest.raises(PanelError, match="needs 3 controls that go on after the start"):
        exact(wide_panel(frame), noise="controls")


def test_fits_share_only_the_same_controls():
    frame = wandering(0)

    def controls(treated, other, start=24):
        panel = Panel.from_wide(frame.drop(columns=other), treated=treated, start=start)
        return exact(panel, draws=10)._estimate.placebos

    alone = controls(1, 0)
    with sharing_placebos():
        first, second, later = controls(0, 1), controls(1, 0), controls(0, 1, 25)
    assert second.att is first.att
    assert not np.allclose(later.att, first.att)
    assert second.own_size == alone.own_size != first.own_size
    np.testing.assert_allclose(second.att, alone.att)
