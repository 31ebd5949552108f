"""Each diagnostic fires on its own fault and seldom on clean data, by simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ivmodels.tests import anderson_rubin_test, rank_test
from linearmodels.iv import IV2SLS
from statsmodels.tsa.stattools import kpss
from support import assert_rate, factor_frame, factor_panel, wide_panel

import freq_psc


def weak_proxies(frame, rng):
    frame[["z1", "z2", "z3", "z4"]] = rng.standard_normal((len(frame), 4))


def shared_noise(frame, rng):
    frame[["y", "z1"]] += rng.standard_normal((len(frame), 1))


def memory(frame, rng):
    frame["y"] += np.convolve(rng.standard_normal(len(frame) + 2), [0.5] * 3, "valid")


def wandering(frame, rng):
    frame["y"] += np.cumsum(0.02 + 0.05 * rng.standard_normal(len(frame)))


def curved_effect(frame, rng):
    frame.iloc[150:, 0] += 2 * np.sin(np.linspace(0, np.pi, 50))


def unrelated_outcome(frame, rng):
    frame["y"] = 20 + rng.standard_normal(len(frame))


FAULTS = {
    "proxy strength": weak_proxies,
    "overidentification": shared_noise,
    "autocorrelation": memory,
    "stationarity": wandering,
    "trend misfit": curved_effect,
    "pre-period fit": unrelated_outcome,
}


def faulty_fit(seed, fault=None):
    frame = factor_frame(seed, 150, 50)
    if fault:
        fault(frame, np.random.default_rng([seed, 1]))
    return freq_psc.fit(wide_panel(frame, 151), weighting="2sls")


@pytest.mark.parametrize("name", FAULTS)
def test_each_check_fires_on_its_fault(name):
    found = [faulty_fit(seed, FAULTS[name]).diagnostics() for seed in range(50)]
    assert_rate([one.table.at[name, "flagged"] for one in found], 0.9)


def test_checks_seldom_fire_on_clean_data():
    flags = np.array([faulty_fit(seed).diagnostics().table["flagged"] for seed in range(400)])
    for column in flags.T:
        assert_rate(column, 0, 0.01)


def test_weak_proxies_warn_with_a_remedy():
    with pytest.warns(freq_psc.DiagnosticWarning, match="Use fewer donors or better proxies"):
        faulty_fit(0, weak_proxies)


@given(seed=st.integers(0, 10**6), intercept=st.booleans())
def test_cragg_donald_equals_ivmodels(seed, intercept):
    panel = factor_panel(seed)
    ours = freq_psc.fit(panel, intercept=intercept).diagnostics().table["statistic"]
    theirs = rank_test(panel.Z[:60], panel.W[:60], fit_intercept=intercept)[0]
    assert ours["proxy strength"] == pytest.approx(theirs / 4)


def test_conditional_f_follows_from_linearmodels(panel):
    z, w = panel.Z[:60], panel.W[:60]
    rest = IV2SLS(w[:, 0], None, w[:, 1], z).fit().resids
    explained = IV2SLS(rest, z, None, None).fit().rsquared
    expected = explained / (1 - explained) * (60 - 4) / (4 - 2 + 1)
    assert freq_psc.fit(panel).diagnostics().conditional_f["w1"] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The test statistic is outside", "ignore::FutureWarning")
def test_kpss_equals_statsmodels(panel):
    gmm = freq_psc.fit(panel)
    expected = kpss(gmm.residuals.iloc[:60], nlags=3)[0]
    assert gmm.diagnostics().table.at["stationarity", "statistic"] == pytest.approx(expected)


def test_the_anderson_rubin_set_inverts_ivmodels_test(panel):
    found = freq_psc.fit(panel, cov="hc").anderson_rubin(0.9)
    post = panel.post[:, None].astype(float)
    for end in (found.lower, found.upper):
        p_value = anderson_rubin_test(
            np.hstack([panel.Z * (1 - post), post]), post, panel.y, np.array([end]), W=panel.W,
            critical_values="f", fit_intercept=False,
        )[1]  # fmt: skip
        assert p_value == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("fault", [weak_proxies, None])
def test_the_anderson_rubin_set_covers(fault):
    sets = [faulty_fit(seed, fault).anderson_rubin() for seed in range(400)]
    assert np.mean([2 in one for one in sets]) >= 0.93
    assert (np.mean([one.bounded for one in sets]) > 0.9) == (fault is None)
