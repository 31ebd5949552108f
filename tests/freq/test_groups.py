"""A group of treated units as one, and the controls that stand in for it."""

import numpy as np
import pandas as pd
import pytest
from support import exact

from freq_psc import Panel
from freq_psc._placebo.donor_pool import DonorPool

GROUP = ["a", "b", "c"]


def markets(seed=0, controls=12):
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(0, 2, (30, 1)) + rng.standard_normal((30, 3 + controls))
    return pd.DataFrame(values, columns=[*GROUP, *(f"m{j}" for j in range(controls))])


def grouped(wide, combine, donors="all"):
    return Panel.from_wide(wide, treated=GROUP, combine=combine, start=24, donors=donors)


@pytest.mark.parametrize("donors", ["all", "auto"])
def test_the_sum_is_three_times_the_mean(donors):
    total, mean = (exact(grouped(markets(), how, donors)) for how in ("sum", "mean"))
    np.testing.assert_allclose(total.interval(), 3 * np.array(mean.interval()), rtol=0.01)
    assert "groups of controls" in repr(total)


def test_placebos_are_groups_of_controls_with_the_same_weights():
    wide = markets()
    pool = DonorPool.of(grouped(wide, {"a": 3, "b": 2, "c": 1}))
    groups = pool.groups()
    assert np.bincount(groups.ravel()).tolist() == [3] * 12
    pretended = pool.placebo_panel(groups[0])
    members = list(pretended.group)
    np.testing.assert_allclose(pretended.y, wide[members] @ pool.weights)
    assert not {*GROUP, *members} & set(pretended.donors)


def test_overlapping_groups_count_as_their_simulated_worth():
    """The mean of n independent squared normals has the variance 2 / n."""
    wide = markets() * np.linspace(1, 4, 15)
    pool = DonorPool.of(grouped(wide, "sum"))
    groups, noise = pool.groups(), np.abs(np.diff(pool.values[:24], axis=0)).mean(axis=0)
    errors = (np.random.default_rng(0).standard_normal((40_000, 12)) * noise)[:, groups].sum(2)
    effective = 2 / np.mean((errors / errors.std(axis=0)) ** 2, axis=1).var()
    assert pool.ess_share(groups) * len(groups) == pytest.approx(effective, rel=0.04)
    assert pool.ess_share(groups[:4]) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::freq_psc.DataWarning")
def test_a_copied_or_constant_control_is_no_placebo():
    def errors(wide):
        panel = Panel.from_wide(wide, treated="a", start=24, donors=["b", "c"])
        return exact(panel, draws=10, noise="controls")._estimate.placebos.att

    wide = markets(controls=5)
    copy = wide["m0"] + 0.01 * (wide.index >= 24)
    np.testing.assert_allclose(errors(wide.assign(copy=copy, flat=7.0)), errors(wide), atol=0.02)
