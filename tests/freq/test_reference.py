"""Values from other software: tests/reference/expected.json, and the German panel."""

import json

import numpy as np
import pytest
from support import GERMAN_DONORS, REFERENCE, german_panel, german_table, reference_panel

import freq_psc
from freq_psc._gmm.solve import solution_at
from freq_psc._methods.outcome_bridge import OutcomeBridge
from freq_psc._model import moments as mc
from freq_psc._results.gmm_result import GMMResult

ROWS = json.loads((REFERENCE / "expected.json").read_text())
COVARIATES = ["infrate", "trade", "industry"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['file']} {row['options']}")
def test_simulated_panels(row):
    panel = reference_panel(row["file"], row["start"])
    for name, expected in row["expected"].items():
        if name == "conformal_90":
            found = freq_psc.conformal(panel, level=0.9).iloc[0][["lower", "upper"]].astype(float)
        else:
            gmm = freq_psc.fit(panel, **row["options"])
            found = gmm.j_test.stat if name == "j_stat" else getattr(gmm, name)
        np.testing.assert_allclose(found, expected, row.get("rtol", 0), row.get("atol", 0))


@pytest.mark.parametrize(
    ("roles", "options", "att", "se"),
    [
        ({}, {"cov": "hc"}, -1694.579, 458.518),
        ({}, {"lags": 10}, -1694.579, 831.823),
        ({}, {"cov": "hc", "weighting": "2sls"}, -1688.879, 411.291),
        ({"donors": [*GERMAN_DONORS, "Italy"]}, {"lags": 10}, -1709.137, 665.48),
        ({"start": 1976, "end": 1990}, {"cov": "hc"}, 370.875, 276.41),
    ],
)
def test_german_effects(roles, options, att, se):
    gmm = freq_psc.fit(german_panel(**roles), **options)
    assert gmm.att == pytest.approx(att, abs=1e-3)
    assert gmm.att_se == pytest.approx(se, abs=1e-2)


def test_german_weights():
    expected = [0.4775426, 0.0134380, 0.0891849, 0.0891200, 0.3077763]
    np.testing.assert_allclose(freq_psc.fit(german_panel()).weights, expected, atol=1e-6)


def test_german_simplex_weights():
    fit = freq_psc.fit_simplex(german_panel(donors=[*GERMAN_DONORS, "Italy"]))
    assert fit.att == pytest.approx(-1718.9, abs=0.1)


def shared_fit(backward_first):
    table = german_table()
    if backward_first:
        table[COVARIATES] = table.groupby("country")[COVARIATES].bfill()
    panel = german_panel(table, covariates=COVARIATES, missing="locf")
    return freq_psc.fit(panel, covariate_effects="shared", cov="hc")


@pytest.mark.parametrize(
    ("backward_first", "att", "objective"),
    [(False, -2507.86, 4.3726e6), (True, -2335.78, 1.07405e6)],
)
def test_german_shared_covariates(backward_first, att, objective):
    gmm = shared_fit(backward_first)
    assert gmm.att == pytest.approx(att, abs=0.01)
    assert gmm.objective == pytest.approx(objective, rel=2e-5)


def test_the_moments_at_the_papers_stopping_point():
    gmm = shared_fit(backward_first=True)
    design = gmm._estimate.design
    weights = [0.0915987422, 0.161461507, 0.176745173, 0.219636365, 0.299203656]
    theta = np.array([*weights, -0.117936204, 0.132370961, -0.284427191, 0])
    theta[-1] = mc.residual(design.form, design.data, theta)[design.panel.post].mean()
    stopped = GMMResult(
        OutcomeBridge.of(design, solution_at(design, theta, gmm._estimate.solution.root))
    )
    assert stopped.att == pytest.approx(-1200.199, abs=1e-3)
    assert stopped.objective == pytest.approx(7.1517e9, rel=1e-4)
