"""The linear estimator's options, against linearmodels and textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from support import factor_frame, factor_panel, wide_panel

import freq_psc
from freq_psc import IdentificationWarning, PanelError, ShortPanelWarning


def textbook(panel, instruments, omega=None, lags=0, weights=1.0):
    """The two-stage estimate and its sandwich, with dense matrices."""
    post = panel.post[:, None]
    v, d = np.hstack([instruments * ~post, post * weights]), np.hstack([panel.W, post])
    omega = np.eye(v.shape[1]) if omega is None else omega
    influence = v @ omega @ v.T @ d @ np.linalg.inv(d.T @ v @ omega @ v.T @ d)
    theta = influence.T @ panel.y
    scores = influence * (panel.y - d @ theta)[:, None]
    kernel = np.maximum(0, 1 - np.abs(panel.steps[:, None] - panel.steps) / (lags + 1))
    return theta, scores.T @ kernel @ scores


def assert_matches(gmm, theta, covariance):
    np.testing.assert_allclose(gmm.params, theta, rtol=1e-6)
    np.testing.assert_allclose(gmm.vcov, covariance, rtol=1e-5, atol=1e-10)


@given(
    seed=st.integers(0, 10**6), lags=st.integers(0, 8), joint=st.booleans(), intercept=st.booleans()
)
def test_2sls_equals_linearmodels(seed, lags, joint, intercept):
    panel = factor_panel(seed, rho=0.5)
    rows = (~panel.post | joint)[:, None]
    ones = np.ones((len(panel.y), int(intercept)))
    basis = panel.post[:, None] * np.vander(panel.steps / len(panel.y), 2, increasing=True)
    model = IV2SLS(panel.y, basis, np.hstack([panel.W, ones]), np.hstack([panel.Z, ones]) * rows)
    theirs = model.fit(cov_type="kernel", bandwidth=lags)
    ours = freq_psc.fit(
        panel, weighting="2sls", moments="joint" if joint else "two_stage", lags=lags,
        intercept=intercept, trend="linear",
    )  # fmt: skip
    order = np.roll(np.arange(len(ours.params)), -2)
    assert_matches(ours, theirs.params.iloc[order], theirs.cov.iloc[order, order])


def test_a_given_weighting_matrix(panel):
    root = np.random.default_rng(0).standard_normal((5, 5))
    omega = root @ root.T + np.eye(5)
    assert_matches(freq_psc.fit(panel, weighting=omega, cov="hc"), *textbook(panel, panel.Z, omega))


def test_a_users_instruments(panel):
    gmm = freq_psc.fit(panel, instruments=np.tanh, cov="hc")
    assert_matches(gmm, *textbook(panel, np.tanh(panel.Z)))


def test_period_weights(panel):
    weights = np.arange(1.0, 21)
    gmm = freq_psc.fit(panel, period_weights=weights, cov="hc")
    assert_matches(gmm, *textbook(panel, panel.Z, weights=np.r_[np.zeros(60), weights][:, None]))
    assert gmm.att == pytest.approx(np.average(gmm.gap().iloc[60:], weights=weights))


def test_lags_respect_a_washout_and_an_anticipation_window():
    frame = factor_frame(rho=0.7)
    frame.loc[59:63, "y"] = 1e6
    panel = wide_panel(frame, anticipation=2, washout=3)
    assert list(panel.time) == [*range(1, 59), *range(64, 81)]
    assert list(panel.steps) == list(panel.time)
    assert_matches(freq_psc.fit(panel, lags=7), *textbook(panel, panel.Z, lags=7))


def test_many_proxies_are_reduced_to_principal_components():
    panel = freq_psc.datasets.california()
    gmm = freq_psc.fit(panel, weighting="2sls", cov="hc")
    assert "Reduced 33 proxies to their 7" in str(gmm.summary())
    left = np.linalg.svd(panel.Z[:19], full_matrices=False)[0][:, :7]
    theta = np.linalg.lstsq(left.T @ panel.W[:19], left.T @ panel.y[:19])[0]
    np.testing.assert_allclose(gmm.weights, theta)
    with pytest.warns(IdentificationWarning, match="2SLS is least squares"):
        unreduced = freq_psc.fit(panel, weighting="2sls", proxy_components=None)
    np.testing.assert_allclose(unreduced.weights, np.linalg.lstsq(panel.W[:19], panel.y[:19])[0])


def test_j_is_the_efficient_fits_whatever_the_weighting(panel):
    found = [
        freq_psc.fit(panel, weighting=w).j_test.stat for w in ("identity", "2sls", "efficient")
    ]
    np.testing.assert_allclose(found, found[-1])
    just_identified = freq_psc.fit(factor_panel(n_proxies=2)).j_test
    assert np.isnan(just_identified.stat)
    assert "undefined" in str(just_identified)


def test_the_moving_average_stays_on_its_side_of_the_start(panel):
    gmm = freq_psc.fit(panel)
    raw, smooth = gmm.gap(), gmm.gap(3)
    assert smooth[10] == pytest.approx(raw.loc[9:11].mean())
    assert smooth[61] == pytest.approx(raw.loc[61:62].mean())


def test_a_basis_is_matched_by_period(panel):
    basis = pd.DataFrame({"early": panel.time < 70, "late": panel.time >= 70}, panel.time)
    gmm = freq_psc.fit(panel, trend=basis[::-1].astype(float))
    assert gmm.trend["early"] == pytest.approx(gmm.gap().loc[61:69].mean())


@pytest.mark.parametrize("n_post", [1, 2, 3])
def test_few_post_periods_point_to_conformal_sets(n_post):
    with pytest.warns(ShortPanelWarning, match="freq_psc.conformal"):
        freq_psc.fit(factor_panel(n_post=n_post))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "optimal"}, "weighting='optimal' is not known"),
        ({"weighting": np.eye(3)}, "must be 4 x 4"),
        ({"weighting": -np.eye(4)}, "positive definite"),
        ({"cov": "hc", "lags": 3}, "lags applies"),
        ({"lags": 80}, "below the number of periods"),
        ({"trend": np.ones((20, 2))}, "collinear"),
        ({"trend": np.ones(7)}, "a row for each"),
        ({"period_weights": -np.ones(20)}, "none negative"),
        ({"proxy_components": 9}, "at most 4"),
        ({"instruments": lambda z: z[:3]}, "a row for each"),
        ({"effect": "ratio"}, 'needs bridge="exp"'),
    ],
)
def test_bad_options(panel, options, message):
    with pytest.raises(PanelError, match=message):
        freq_psc.fit(panel, **options)
