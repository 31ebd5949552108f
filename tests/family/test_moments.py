"""The related methods against closed forms, numerical derivatives and simulated truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM
from support import assert_rate, covers

import freq_psc
from freq_psc import DiagnosticWarning, Panel, PanelError
from freq_psc._methods.registry import allowed_methods, applicable, switch_method
from freq_psc._results.gmm_result import estimate_of

CASES = [
    ("single_proxy", {}),
    ("single_proxy", {"detrend": "spline", "intercept": True, "trend": "linear"}),
    ("single_proxy", {"detrend": "linear", "ridge": "cv"}),
    ("doubly_robust", {"trend": "linear"}),
    ("doubly_robust", {"weighting_proxies": ["z1"]}),
    ("doubly_robust", {"method": "weighting", "weighting_proxies": ["z2"]}),
    ("surrogate", {"intercept": True, "contaminated": True}),
    ("surrogate", {"method": "surrogate_post", "contaminated": True}),
]


def wide(design, seed=0, **size):
    drawn = freq_psc.simulate(design, **{"n_pre": 150, "factors": 2} | size, seed=seed)
    return drawn.table.pivot(index="time", columns="unit", values="outcome")


def build(frame, start=151, **roles):
    kinds = {"donors": "w", "proxies": "z", "surrogates": "s", "surrogate_proxies": "u"}
    found = {role: [unit for unit in frame if unit[0] == kind] for role, kind in kinds.items()}
    return Panel.from_wide(frame, treated="y", start=start, **found | roles)


@pytest.mark.parametrize(("design", "options"), CASES)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(design, options, scale):
    frame, options = wide(design), {"method": design} | options
    one, other = (freq_psc.fit(build(part), **options) for part in (frame, frame * scale))
    assert (other.att, other.att_se) == pytest.approx((one.att * scale, one.att_se * scale), 1e-4)


@pytest.mark.parametrize(("design", "options"), CASES[3:])
def test_influence_is_the_derivative_in_the_outcome(design, options):
    panel, options = build(wide(design)), {"method": design} | options
    step = np.random.default_rng(1).standard_normal(len(panel.y))
    one, other = (freq_psc.fit(replace(panel, y=y), **options) for y in (panel.y, panel.y + step))
    np.testing.assert_allclose(
        other.params - one.params, step @ estimate_of(one).influence, atol=1e-7
    )


@given(st.integers(0, 1000), st.floats(-50, 50), st.sampled_from(CASES[:6]))
def test_an_added_effect_is_recovered(seed, effect, case):
    panel, options = build(wide(case[0])), {"method": case[0]} | case[1]
    weights = np.random.default_rng(seed).uniform(size=panel.n_post)
    path = effect * np.linspace(0, 1, len(panel.y)) * panel.post
    one, other = (
        freq_psc.fit(replace(panel, y=y), period_weights=weights, **options)
        for y in (panel.y, panel.y + path)
    )
    expected = np.average(path[panel.post], weights=weights)
    assert other.att - one.att == pytest.approx(expected, abs=1e-7)


def test_single_proxy_with_an_intercept_is_instrumental_variables():
    panel = build(wide("single_proxy"), donors=["w1", "w2"])
    fit = freq_psc.fit(
        panel, method="single_proxy", detrend="linear", intercept=True, ridge=0, cov="hc"
    )
    y, time = panel.y[:150], np.arange(150.0)
    peer = IV2SLS(y, np.ones(150), panel.W[:150], np.column_stack([time, y])).fit()
    np.testing.assert_allclose(fit.weights, peer.params[1:], rtol=1e-8)
    np.testing.assert_allclose(fit.weights_se, peer.std_errors[1:], rtol=1e-8)
    assert fit.params["intercept"] == pytest.approx(peer.params.iloc[0])


def test_j_is_that_of_linearmodels_and_finds_an_invalid_proxy():
    frame = wide("surrogate", n_pre=400)
    frame["z3"] = frame["z1"] + np.random.default_rng(0).standard_normal(len(frame))
    panel = build(frame, 401)
    test = freq_psc.fit(panel, method="surrogate", cov="hc").j_test
    peer = IVGMM(panel.y[:400], None, panel.W[:400], panel.Z[:400]).fit().j_stat
    assert (test.df, test.stat) == (peer.df, pytest.approx(peer.stat, rel=1e-6))
    frame["z3"] = frame["y"] + 0.1 * frame["z3"]
    fit = freq_psc.fit(build(frame, 401), method="surrogate")
    assert fit.diagnostics().table.loc["overidentification", "flagged"]


@pytest.mark.parametrize("method", ["doubly_robust", "surrogate"])
def test_a_proxy_violation_moves_the_weights_as_under_the_outcome_bridge(method):
    panel = build(wide(method))
    own, plain = (
        estimate_of(freq_psc.fit(panel, method=name, intercept=True)).proxy_bias([1])
        for name in (method, "outcome_bridge")
    )
    np.testing.assert_allclose(own[:3], plain[:3], rtol=1e-6)


def test_either_bridge_is_enough():
    """With a curved outcome the linear bridge is wrong, and with one proxy the weights are."""
    errors = []
    for seed in range(20):
        frame = wide("doubly_robust", seed, n_pre=1000)
        straight = build(frame, 1001)
        curved = replace(straight, y=straight.y + 0.5 * (straight.y - 2 * straight.post) ** 2)
        fits = [
            freq_psc.fit(curved, method="doubly_robust"),
            freq_psc.fit(straight, method="doubly_robust", weighting_proxies=["z1"]),
            freq_psc.fit(curved, intercept=True),
            freq_psc.fit(straight, method="weighting", weighting_proxies=["z1"]),
        ]
        errors.append([fit.att - 2 for fit in fits])
    scores = np.abs(pd.DataFrame(errors).agg(lambda column: column.mean() / column.sem()))
    assert scores[:2].max() < 3.5 < 8 < scores[2:].min()


@pytest.mark.slow(ci=5)
@pytest.mark.parametrize(("design", "options"), [CASES[k] for k in (0, 4, 6, 7)])
def test_intervals_cover(design, options):
    panels = (freq_psc.simulate(design, n_pre=300, seed=seed).panel for seed in range(150))
    hits = [covers(freq_psc.fit(panel, **{"method": design} | options), 2, 0.8) for panel in panels]
    assert_rate(hits, 0.78, 0.84)


def test_a_mean_inside_each_range_can_lie_outside_the_hull():
    frame = wide("doubly_robust")
    frame["w2"] = frame["w1"] + 0.2 * frame["w2"]
    frame.loc[151:, ["w1", "w2"]] += [0.5, -1.5]
    with pytest.raises(PanelError, match="convex hull"):
        freq_psc.fit(build(frame), method="weighting")


def test_overlap_that_the_weights_cannot_reach_is_refused():
    frame = wide("doubly_robust", factors=1)
    frame["z1"] = np.resize([0.0, 1.0], len(frame))
    with pytest.raises(freq_psc.ConvergenceError, match="no solution"):
        freq_psc.fit(build(frame), method="weighting")


def test_thin_overlap_warns():
    frame = wide("doubly_robust", factors=1)
    frame["z1"] = frame["w1"] + 0.1 * frame["z1"]
    frame.loc[151:, "w1"] += frame["w1"].iloc[:150].nlargest(4).mean() - frame["w1"][150:].mean()
    with pytest.warns(DiagnosticWarning, match="Overlap is thin"):
        fit = freq_psc.fit(build(frame), method="weighting")
    assert fit.details["effective_pre_periods"] < 10


def test_weak_surrogate_proxies_warn():
    frame = wide("surrogate")
    frame["u2"] = np.random.default_rng(0).standard_normal(len(frame))
    with pytest.warns(DiagnosticWarning, match="surrogate proxies are weak"):
        freq_psc.fit(build(frame), method="surrogate")


def test_exact_balance_makes_the_weighting_methods_one():
    panel = build(wide("doubly_robust"))
    one, other = (freq_psc.fit(panel, method=name) for name in ("doubly_robust", "weighting"))
    assert (one.att, one.att_se) == pytest.approx((other.att, other.att_se), rel=1e-8)
    q = np.exp(np.column_stack([np.ones(150), panel.Z[:150]]) @ one.details["beta"])
    np.testing.assert_allclose(q @ panel.W[:150] / 150, panel.W[150:].mean(axis=0))
    assert one.details["imbalance"] == 0


def test_only_identity_weighting_depends_on_one_donors_units():
    frame, options = wide("doubly_robust"), {"method": "weighting", "weighting_proxies": ["z1"]}
    panels = build(frame), build(frame.assign(w2=10 * frame["w2"]))
    moved = {
        weighting: np.ptp([freq_psc.fit(one, weighting=weighting, **options).att for one in panels])
        for weighting in (None, "identity")
    }
    assert moved[None] < 1e-6 < 0.1 < moved["identity"]


def test_a_constant_surrogate_gives_the_ordinary_estimate():
    panel = build(wide("surrogate").assign(s3=1.0, u3=1.0))
    assert freq_psc.fit(panel, method="surrogate").att == pytest.approx(freq_psc.fit(panel).att)


def test_post_only_survives_nearly_equal_donors():
    """Mixing the donors leaves the effect alone. Normal equations would lose every digit."""
    frame = wide("surrogate")
    close = frame.assign(w2=frame["w1"] + 1e-7 * frame["w2"])
    one, other = (freq_psc.fit(build(part), method="surrogate_post") for part in (frame, close))
    assert other.att == pytest.approx(one.att, rel=1e-5)


def test_single_proxy_tests_its_spare_moments():
    frame = wide("single_proxy")
    panel, options = build(frame, donors=["w1"]), {"method": "single_proxy", "detrend": "linear"}
    test = freq_psc.fit(panel, **options, cov="hc").j_test
    instruments = np.column_stack([np.ones(150), np.arange(150.0), panel.y[:150]])
    peer = IVGMM(panel.y[:150], None, panel.W[:150], instruments).fit().j_stat
    assert (test.df, test.stat) == (peer.df, pytest.approx(peer.stat, rel=1e-6))
    shifted = freq_psc.fit(build(frame.assign(w1=frame["w1"] + 10), donors=["w1"]), **options)
    assert "overidentification" in [flag.code for flag in shifted.diagnostics().flags]


def test_a_redundant_surrogate_proxy_is_named():
    frame = wide("surrogate")
    with pytest.raises(PanelError, match="'u1', 'u2' are zero or collinear"):
        freq_psc.fit(build(frame.assign(u2=2 * frame["u1"])), method="surrogate")


def test_post_only_ignores_the_pre_periods():
    frame = wide("surrogate")
    whole, cut = (
        freq_psc.fit(build(part), method="surrogate_post") for part in (frame, frame[147:])
    )
    assert cut.att == pytest.approx(whole.att)
    frame.loc[:150, "y"] += 20
    for method, flagged in (("surrogate_post", False), ("surrogate", True)):
        table = freq_psc.fit(build(frame), method=method).diagnostics().table
        assert table.loc["pre-period fit", "flagged"] == flagged


@pytest.mark.parametrize(
    ("design", "roles", "options", "message"),
    [
        ("single_proxy", {}, {"ridge": -1}, "ridge must be zero or more"),
        ("single_proxy", {}, {"ridge": "auto"}, "ridge must be zero or more"),
        ("single_proxy", {}, {"detrend": "cubic"}, "detrend='cubic' is not known"),
        ("single_proxy", {}, {"weighting": "efficient"}, '"2sls" or "identity"'),
        ("single_proxy", {}, {"bridge": "exp"}, "bridge= does not apply"),
        ("single_proxy", {"begin": 145}, {"detrend": "spline"}, "6 pre periods are too few"),
        ("single_proxy", {}, {"method": "weighting"}, "needs at least 1 prox"),
        ("doubly_robust", {}, {"ridge": 1}, 'ridge= does not apply.*"single_proxy"'),
        ("doubly_robust", {}, {"weighting_proxies": ["z11"]}, "Did you mean 'z1'"),
        ("doubly_robust", {}, {"weighting_proxies": []}, "from 1 to 2"),
        ("doubly_robust", {"donors": ["w1"]}, {"weighting_proxies": ["z1", "z2"]}, "from 1 to 1"),
        ("doubly_robust", {"donors": "all", "proxies": None}, {}, "needs named donors"),
        ("doubly_robust", {}, {"method": "surrogate"}, "needs surrogates"),
        ("surrogate", {"surrogate_proxies": ["u1"]}, {}, "has 2 and 1"),
        ("surrogate", {}, {"trend": "linear"}, "trend= does not apply"),
        ("surrogate", {"end": 152}, {}, "need at least 3 post periods, and there are 2"),
    ],
)
def test_refusals(design, roles, options, message):
    with pytest.raises(PanelError, match=message):
        freq_psc.fit(build(wide(design), **roles), **{"method": design} | options)


def test_each_method_names_the_cells_that_it_needs():
    frame = wide("surrogate")
    complete = freq_psc.fit(build(frame), method="surrogate")
    frame.loc[:150, ["s1", "u1"]] = frame.loc[151:, "z2"] = np.nan
    panel = build(frame)
    assert freq_psc.fit(panel, method="surrogate").att == pytest.approx(complete.att)
    with pytest.raises(PanelError, match=r"(?s)s1.*before the start"):
        freq_psc.fit(panel, method="surrogate", contaminated=True)
    with pytest.raises(PanelError, match=r"after the start.*'z2'"):
        freq_psc.fit(panel, method="surrogate_post")


@pytest.mark.filterwarnings("ignore::freq_psc.DataWarning")
@pytest.mark.parametrize("method", ["doubly_robust", "weighting", "surrogate", "surrogate_post"])
def test_a_duplicated_donor_is_named(method):
    frame = wide("surrogate")
    frame["w2"] = frame["w1"]
    with pytest.raises(PanelError, match="'w1', 'w2' are not identified"):
        freq_psc.fit(build(frame), method=method)


def test_the_methods_that_a_panel_allows():
    panel = build(wide("surrogate"))
    assert len(allowed_methods(panel)) == 6
    assert allowed_methods(build(wide("single_proxy"))) == ["single_proxy"]
    fit = freq_psc.fit(panel, method="single_proxy", ridge=1, cov="hc")
    changes = switch_method(panel, estimate_of(fit).options, "surrogate")
    assert changes == {"method": "surrogate", "ridge": None}
    options = estimate_of(freq_psc.fit(panel, weighting="efficient", trend="linear")).options
    changes = switch_method(panel, options, "surrogate")
    assert changes == {"method": "surrogate", "weighting": None, "trend": "constant"}
    assert applicable(panel, options, **changes)
    assert not applicable(panel, options, **changes | {"weighting": "efficient"})
