"""The psc command."""

import json

import pandas as pd
import pytest
from support import exact, factor_frame, to_long

import bayes_psc
import freq_psc
from bayes_psc._cli import main

ROLES = ["--treated", "y", "--start", "61", "--donors", "w1,w2"]
LONG = ["long.csv", "--unit", "unit", "--time", "time", "--outcome", "outcome", *ROLES]
EXACT = ["--sampler", "exact", "--seed", "1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    to_long(factor_frame()).to_csv("long.csv", index=False)
    return tmp_path


@pytest.fixture
def as_json(capsys):
    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--moments joint --cov hc --intercept",
            {"moments": "joint", "cov": "hc", "intercept": True},
        ),
        ("--weighting 2sls --proxy-components 3", {"weighting": "2sls", "proxy_components": 3}),
        ("--trend spline:4 --lags 2", {"trend": freq_psc.Spline(4), "lags": 2}),
    ],
)
def test_gmm_flags_mirror_the_options(as_json, panel, flags, options):
    found, gmm = as_json("gmm", *LONG, *flags.split()), freq_psc.fit(panel, **options)
    assert [found["att"], *found["interval"]] == pytest.approx([gmm.att, *gmm.interval()])


def test_fit_saves_and_report_reads_it(as_json, panel, folder):
    flags = ["--weights-prior", "sum-to-one:0.2", "--drift", "0.1", "--save", "fit.nc"]
    found = as_json("fit", *LONG, *EXACT, *flags, "--plot", "fit.svg")
    priors = bayes_psc.Priors(bayes_psc.SumToOne(0.2), violation=bayes_psc.Drift(0.1))
    assert found["att"] == pytest.approx(exact(panel, priors=priors).att, rel=1e-6)
    assert as_json("report", "fit.nc", "--no-sensitivity")["att"] == found["att"]
    assert "<svg" in (folder / "fit.svg").read_text()
    assert "SumToOne(sigma=0.2)" in (folder / "report.html").read_text("utf-8")


def test_dates_and_codes_in_a_wide_spreadsheet(as_json, panel):
    frame = factor_frame().set_axis(
        pd.date_range("2000-01-01", periods=80, freq="MS", name="Month")
    )
    frame.rename(columns={"y": "01001", "w1": "Bonn, Stadt"})[::-1].to_excel("wide.xlsx")
    roles = ["--treated", "01001", "--start", "2005-01", "--donors", '"Bonn, Stadt",w2']
    found = as_json("gmm", "wide.xlsx", "--time", "month", *roles)
    assert found["att"] == pytest.approx(freq_psc.fit(panel).att)
    assert (found["treated"], found["start"]) == ("01001", "2005-01-01")


def test_integer_units(as_json, panel):
    to_long(factor_frame().set_axis(range(7), axis=1)).to_csv("long.csv", index=False)
    found = as_json("gmm", *LONG[:7], "--treated", "0", "--start", "61", "--donors", "1,2")
    assert (found["treated"], found["att"]) == (0, pytest.approx(freq_psc.fit(panel).att))


def test_the_demo_prints_the_summary_and_the_check(capsys, folder):
    assert main(["demo", *EXACT]) == 0
    printed = capsys.readouterr().out
    assert "r_hat" in printed
    assert "agrees with GMM" in printed
    assert (folder / "california.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gmm", "absent.csv", *LONG[1:]], "does not exist"),
        (["gmm", *LONG, "--proxies", "zz1"], "Did you mean 'z1'"),
        (["gmm", "long.csv", *ROLES], "how the table is laid out"),
        (["gmm", *LONG[:7]], "Give --treated and --start"),
        (["gmm", *LONG, "--lags", "many"], "--lags"),
        (["gmm", *LONG, "--level", "95"], "between 0 and 1"),
        (["fit", *LONG, "--save", "long.csv"], "would overwrite"),
        (["fit", *LONG, "--weights-prior", "normal:0,-1"], "sigma must be a positive"),
        (["fit", *LONG, "--weights-prior", "flat:1,2"], "--weights-prior"),
        (["report", *LONG, "-o", "absent/page.html"], "no folder"),
        ([], "required"),
    ],
)
def test_bad_input_gets_one_message(capsys, arguments, message):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert printed.err.count("\n") == 1


def test_a_remedy_is_given_as_a_flag(capsys):
    to_long(factor_frame()).drop(84).to_csv("long.csv", index=False)
    assert main(["gmm", *LONG]) == 2
    assert "--missing locf" in capsys.readouterr().err
