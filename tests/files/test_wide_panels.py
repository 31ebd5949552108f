"""Tables with many units, or with totals of some of them."""

import ast
import re
import shlex
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from input_cases import command
from support import COLUMNS, to_long

from freq_psc import DataWarning, Panel


def countries(count):
    rng = np.random.default_rng(0)
    growth = 0.02 * (rng.normal(size=(15, 1)) + rng.normal(size=(15, count))).cumsum(axis=0)
    values = (rng.lognormal(6, 0.5, count) * np.exp(growth)).round(1)
    return pd.DataFrame(values, pd.RangeIndex(2001, 2016, name="year")).add_prefix("c")


@pytest.mark.parametrize(
    "names",
    [
        ["EU27_2020", "EA20"],
        ["European Union - 27 countries (from 2020)", "Euro area (EA11-1999, EA12-2001)"],
    ],
)
def test_the_exclude_for_partial_totals_can_be_pasted(names, tmp_path):
    every = countries(40)
    table = every.iloc[:, :20].copy()  # most of each total's parts are absent
    table[names[0]], table[names[1]] = (
        every.iloc[:, ::3].sum(axis=1),
        every.iloc[:, ::4].sum(axis=1),
    )
    roles = {"treated": "c0", "start": 2012, "donors": "all"}
    with pytest.warns(DataWarning, match="absorbs part of the effect") as caught:
        assert set(Panel.from_wide(table, **roles, exclude="c9").possible_totals) == set(names)
    pasted = ast.literal_eval(re.search(r"exclude=(\[.*\])", str(caught[0].message))[1])
    assert len(Panel.from_wide(table, **roles, exclude=pasted).donors) == 18

    table.to_csv(path := tmp_path / "gdp.csv")
    flags = "--time year --treated c0 --start 2012"
    said = " ".join(command(path, f"{flags} --exclude c9")["warnings"])
    value = shlex.split(re.search(r"with --exclude ('[^']*'|\"[^\"]*\"|[\w,]+)", said)[1])[0]
    fit = command(path, f"{flags} --exclude {shlex.quote(value)}")
    assert len(fit["donors"]) == 18 and "absorbs" not in " ".join(fit["warnings"])


@pytest.mark.parametrize("long", [True, False])
def test_a_panels_memory_is_linear_in_the_units(long):
    def peak(count):
        table = to_long(countries(count)) if long else countries(count)
        build, layout = (Panel.from_long, COLUMNS) if long else (Panel.from_wide, {})
        tracemalloc.start()
        try:
            panel = build(table, **layout, treated="c0", start=2012, donors="all")
            assert len(panel.donors) == count - 1
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4_000) < 12 * peak(400)
