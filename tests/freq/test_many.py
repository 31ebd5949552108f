"""Several treated units: their fits, their pooling, and the workers that run them."""

import joblib
import numpy as np
import pytest
from support import COLUMNS, assert_rate, covers, staggered_table

import bayes_psc
import freq_psc
from freq_psc import DataWarning, Panel, PanelError

QUIET = {"donors": ["w1", "w2"], "progressbar": False, **COLUMNS}


def test_each_unit_is_fitted_without_the_other_treated_ones():
    table, starts = staggered_table()
    many = freq_psc.fit_many(table, starts=starts, **QUIET | {"donors": {"t1": ["z1", "z2"]}})
    for gmm in many.fits.values():
        assert not set(starts) & {*gmm.panel.donors, *gmm.panel.proxies}
    alone = table[~table["unit"].isin(["t0", "t2"])]
    panel = Panel.from_long(alone, **COLUMNS, treated="t1", start=58, donors=["z1", "z2"])
    assert many.table.at["t1", "att"] == freq_psc.fit(panel).att
    with pytest.raises(PanelError, match="'t2' is treated"):
        freq_psc.fit_many(table, starts=starts, **QUIET | {"donors": ["w1", "t2"]})


def test_one_failure_loses_no_other_fit():
    table, starts = staggered_table()
    table.loc[(table["unit"] == "t1") & (table["time"] == 9), "outcome"] = np.nan
    with pytest.warns(DataWarning, match="No fit for 't1'"):
        many = freq_psc.fit_many(table, starts=starts, **QUIET)
    assert list(many.fits) == ["t0", "t2"]
    assert "'t1' in 9" in many.failures["t1"]
    assert len(many.plot().get_yticklabels()) == 5


@pytest.mark.parametrize(("method", "spread"), [("inverse_variance", 0), ("random_effects", 0.3)])
@pytest.mark.slow(ci=6)
def test_pooled_intervals_cover_with_shared_donors(method, spread):
    pooled, naive = [], []
    for seed in range(150):
        table, starts = staggered_table(seed, np.random.default_rng([seed, 2]).normal(2, spread, 6))
        many = freq_psc.fit_many(table, starts=starts, **QUIET)
        pooled.append(covers(many.pool(method), 2))
        naive.append(
            abs(many.pool(method).att - 2) < 1.96 / np.sqrt((many.table["se"] ** -2).sum())
        )
    assert_rate(pooled, 0.92)
    assert_rate(naive, 0, 0.8)


def tables(**workers):
    table, starts = staggered_table()
    many = bayes_psc.fit_many(table, starts=starts, seed=3, **QUIET, **workers)
    post, quiet = many.fits["t0"], {"progressbar": False, **workers}
    return [
        many.table,
        freq_psc.fit_many(table, starts=starts, **QUIET, **workers).table,
        bayes_psc.sensitivity.placebo_in_space(post, **quiet).table,
        bayes_psc.sensitivity.proxy_violation(post, **quiet).table,
    ]


@pytest.mark.slow(ci=6)
def test_local_workers_change_nothing():
    assert all(one.equals(other) for one, other in zip(tables(), tables(n_jobs=2), strict=True))


@pytest.mark.slow(ci=6)
def test_a_dask_cluster_changes_nothing():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = tables()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 3
    assert all(one.equals(other) for one, other in zip(tables(), found, strict=True))
