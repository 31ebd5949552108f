"""What only the command puts together: pages of saved results and plans, and its JSON."""

import json

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, to_long

import bayes_psc
from bayes_psc._cli import main

QUICK = {"donors": "all", "draws": 100, "seed": 1, "progressbar": False}


@pytest.fixture
def psc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, shown = main([*line.split(), "--json"]), capsys.readouterr()
        return shown.err if status else json.loads(shown.out)

    return run


@pytest.fixture(scope="module")
def table():
    values = 100 + np.random.default_rng(0).normal(size=(30, 9))
    values[24:, :2] += [10, 4]
    return to_long(pd.DataFrame(values, columns=[*"abcdefghi"]))


@pytest.mark.slow(ci=5)
def test_saved_cells(psc, table):
    cells = {"A": ["a"], "B": ["b"]}
    test = bayes_psc.fit_cells(table, **COLUMNS, start=24, cells=cells, **QUICK)
    test.save("cells.nc")
    assert psc("report cells.nc")["prob_best"] == pytest.approx(test.prob_best().to_dict())
    assert "--after does not apply to cells" in psc("report cells.nc --after 2")
    assert "psc cells" in psc("returns cells.nc")


@pytest.mark.slow(ci=6)
def test_a_saved_roll_out_takes_its_own_flags(psc, table):
    bayes_psc.fit_many(table, **COLUMNS, starts={"a": 24, "b": 24}, **QUICK).save("many.nc")
    study = psc("report many.nc --before 2 --after 3")["event_study"]
    assert sorted(map(int, study)) == [-2, -1, 0, 1, 2]
    assert "--break-even does not apply" in psc("report many.nc --break-even 2")


def test_a_plans_page_says_whether_the_budget_is_enough(psc, table, tmp_path):
    table[table[COLUMNS["time"]] < 24].to_csv("history.csv", index=False)
    flags = " ".join(f"--{role} {column}" for role, column in COLUMNS.items())
    line = f"plan history.csv {flags} --n-treated 1 --n-post 6 --n-cells 2 --n-candidates 1"
    planned = psc(f"{line} --iroas 2 --budget 1 -o plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert planned["spend"] > 1
    assert "Verdict: revise the plan" in page
    assert "The budget falls short" in page
    assert f"{planned['cells']['B'][0]} (cell B)" in page


def test_the_prior_check_is_in_the_json(psc, table):
    table.to_csv("sales.csv", index=False)
    flags = " ".join(f"--{role} {column}" for role, column in COLUMNS.items())
    line = f"sales.csv {flags} --treated a --exclude b --start 24 --donors all --sampler exact"
    check = psc(f"fit {line} --att-prior normal:-20,1")["prior_check"]
    assert check["conflicts"] == ["att"]
    assert check["table"]["data"]["mean"] == pytest.approx(10, abs=1.5)
    assert "--before does not apply to one fit" in psc(f"report {line} --before 2")
