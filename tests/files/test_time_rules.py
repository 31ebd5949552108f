"""Codes for weeks and quarters, offsets from UTC and stray dates, in Python and in the command."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from input_cases import INPUTS, command, refusal
from support import COLUMNS, exact, factor_frame, to_long

import bayes_psc
from freq_psc import DataWarning, Panel, PanelError, read_table

ROLES = {"treated": "y", "donors": ["w1", "w2"]}
WIDE = factor_frame(n_pre=18, n_post=12).round(3)
WEEKS = pd.date_range("2024-07-29", periods=30, freq="7D")  # the start is 2024-W49
MONTHS = pd.date_range("2023-05-01", periods=30, freq="MS")
QUARTERS = pd.period_range("2019Q3", periods=30, freq="Q")
DAYS = pd.date_range("2024-12-11", periods=30)


def unpadded(years, parts):
    return [int(f"{year}{part}") for year, part in zip(years, parts, strict=True)]


CODES = [
    (WEEKS, WEEKS.strftime("%G%V").astype(int)),
    (WEEKS, WEEKS.strftime("%G%V")),
    (WEEKS, WEEKS.strftime("W%G%V")),
    (WEEKS, WEEKS.strftime("%G.%V").astype(float)),
    (WEEKS, WEEKS.strftime("%G_%V")),
    (WEEKS, WEEKS.strftime("%G%V").astype(int) % 10_000),
    (WEEKS, unpadded(WEEKS.isocalendar().year, WEEKS.isocalendar().week)),
    *((WEEKS, WEEKS.strftime(form)) for form in ("%V/%G", "%V.%G", "%gW%V", "FY%g-W%V", "%G-S%V")),
    (WEEKS, WEEKS.strftime("%V%G").astype(int)),
    (WEEKS, WEEKS.strftime("%V.%G").astype(float)),
    (MONTHS, MONTHS.strftime("%m%Y").astype(int)),
    (QUARTERS, QUARTERS.quarter * 10_000 + QUARTERS.year),
    (DAYS, DAYS.strftime("%d%m%Y").astype(int)),
    (DAYS, DAYS.strftime("%m%d%Y")),
    (MONTHS, unpadded(MONTHS.year, MONTHS.month)),
    (MONTHS, MONTHS.strftime("%Y.%m").astype(float)),
    (QUARTERS, QUARTERS.year * 10 + QUARTERS.quarter),
    (QUARTERS, QUARTERS.year * 100 + QUARTERS.quarter),
    (QUARTERS, QUARTERS.year + QUARTERS.quarter / 10),
    (DAYS, DAYS.strftime("%Y%j").astype(int)),
]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through_a_file(wide):
    wide.rename_axis("t").to_csv("data.csv")
    return read_table("data.csv")


def test_week_codes_in_the_command():
    flags = "--time week --treated m0 --start 202449 --washout 8"
    assert command(INPUTS / "yearweek.csv", flags)["n_post"] == 8


@pytest.mark.parametrize(("time", "codes"), CODES, ids=[repr(codes[18]) for _, codes in CODES])
def test_codes_run_on_over_new_year(time, codes):
    wide = WIDE.set_axis(codes).rename_axis("t")
    for table in (wide.reset_index(), through_a_file(wide)):
        for spelt in (list(codes), list(map(str, codes)), list(time)):
            options = {"start": spelt[18], "begin": spelt[1], "end": spelt[-2], "washout": 6}
            panel = Panel.from_wide(table, time="t", **ROLES, **options)
            assert list(panel.time) == [*time[1:18], *time[24:-1]]
            assert list(panel.steps) == [*range(1, 18), *range(24, 29)]


@pytest.mark.parametrize("form", ["%G-W%V", "%G-%V", "%G%V"])
@pytest.mark.parametrize("start", [202503, "2025-W03", "2025W3", "2025-01-13", "2025-01-15"])
def test_a_low_week_is_not_taken_for_a_month(form, start):
    table = through_a_file(WIDE.set_axis(WEEKS.strftime(form)))
    assert Panel.from_wide(table, time="t", **ROLES, start=start).n_pre == 24


@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}", "{}-W{:02}"])
@pytest.mark.parametrize("first", [0, 1])
def test_weeks_of_another_calendar_count_in_order(form, first):
    weeks = [(2023, week) for week in range(36, 54)] + [(2024, first + k) for k in range(12)]
    codes = [form.format(*week) for week in weeks]
    table = through_a_file(WIDE.set_axis(codes))
    panel = Panel.from_wide(table, time="t", **ROLES, start=codes[17], washout=3, end=codes[-2])
    assert list(panel.steps) == [*range(1, 18), *range(21, 30)]
    assert "not ISO weeks" in " ".join(panel.notes)


@pytest.mark.parametrize(
    "time",
    [
        range(1930, 1960),
        range(1990, 2020),
        range(20001, 20031),
        range(199_990, 200_020),
        range(12_001, 12_031),
        2000 + np.arange(30) / 10,
        2020 + np.arange(30) / 4,
        (2024 + np.arange(1, 31) / 52).round(2),
    ],
)
def test_plain_numbers_are_no_codes(time):
    panel = Panel.from_wide(WIDE.set_axis(time).rename_axis("week"), **ROLES, start=time[18])
    assert (list(panel.time), panel.n_pre) == (list(time), 18)


@given(st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)), st.integers(0, 10))
def test_any_run_of_week_codes_is_consecutive(first, washout):
    codes = pd.date_range(first, periods=30, freq="7D").strftime("%G%V").astype(int)
    wide = WIDE.set_axis(codes).rename_axis("week")
    panel = Panel.from_wide(wide, **ROLES, start=codes[18], washout=washout)
    assert (panel.n_pre, panel.n_post, panel.steps[-1]) == (18, 12 - washout, 30)


def test_a_start_is_read_in_the_offset_of_the_file():
    fit = command(INPUTS / "hourly.csv", "--time t --treated m0 --start 2024-04-02")
    assert (fit["n_pre"], fit["att"]) == (192, pytest.approx(9.9, abs=0.3))


def hourly(zone):
    """Return six days, with the clocks put forward on the second where the zone does that."""
    time = pd.date_range("2024-03-09", "2024-03-14 23:00", freq="h", tz=zone)
    return factor_frame(n_pre=len(time) - 48, n_post=48).set_axis(time)


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "America/Halifax", "Asia/Kolkata", "UTC"])
def test_typed_dates_are_local_also_after_the_clocks_change(zone):
    wide = hourly(zone)
    texts = wide.set_axis(wide.index.map(pd.Timestamp.isoformat))
    midnight = pd.Timestamp("2024-03-13", tz=zone)
    starts = ["2024-03-13", "13/03/2024 00:00", dt.date(2024, 3, 13), midnight.tz_convert("UTC")]
    tables = [wide.reset_index(names="t"), texts.reset_index(names="t"), through_a_file(texts)]
    for table, start in zip([*tables, tables[2]], starts, strict=True):
        window = {"begin": "2024-03-11", "end": dt.date(2024, 3, 13)}
        panel = Panel.from_wide(table, time="t", **ROLES, start=start, **window)
        assert (panel.n_pre, panel.n_post) == (48, 24)
        assert panel.replace(start=panel.time[30]).n_pre == 30
    daily = Panel.from_wide(table, time="t", **ROLES, start=start, every="day", aggregate="sum")
    np.testing.assert_allclose(daily.y, wide["y"].resample("D").sum())


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M %Z", "%Y%m%dT%H%M%S%z", "%Y-%m-%dT%H:%M%z[America/Los_Angeles]"]
)
def test_other_spellings_of_a_zone(form):
    wide = hourly("America/Los_Angeles")
    table = through_a_file(wide.set_axis(wide.index.strftime(form)))
    panel = Panel.from_wide(table, time="t", **ROLES, start="2024-03-13")
    assert (panel.n_post, list(panel.time)) == (48, list(wide.index))


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_unix_time_with_a_date_as_the_start(unit):
    panel = Panel.from_wide(WIDE.set_axis(DAYS.as_unit(unit).asi8), **ROLES, start="2024-12-29")
    assert (panel.n_pre, list(panel.time)) == (18, list(DAYS))


def test_local_times_survive_a_save():
    table = through_a_file(hourly("America/Los_Angeles"))
    post = exact(Panel.from_wide(table, time="t", **ROLES, start="2024-03-13"))
    post.save("fit.nc")
    loaded = bayes_psc.load("fit.nc")
    assert loaded.panel.time.equals(post.panel.time)
    by_position = post.effects(begin=post.panel.time[-24])
    pd.testing.assert_frame_equal(loaded.effects(begin="2024-03-14"), by_position)


def test_units_in_several_zones_get_a_warning():
    table = to_long(hourly("Asia/Tokyo").rename_axis("time"))
    table["time"] = [
        str(time if unit == "y" else time.tz_convert("Asia/Dubai"))
        for time, unit in zip(table["time"], table["unit"], strict=True)
    ]
    with pytest.warns(DataWarning, match="several zones"):
        panel = Panel.from_long(table, **COLUMNS, **ROLES, start="2024-03-13 00:00+09:00")
    assert panel.n_post == 48


def test_a_date_without_its_year_is_refused():
    with pytest.raises(PanelError, match="begin='Dec 14' is not a period"):
        Panel.from_wide(WIDE.set_axis(DAYS), **ROLES, start=DAYS[18], begin="Dec 14")


def test_a_stray_date_in_the_command():
    flags = (
        "--unit u --time day --outcome y --treated m0 --start 2024-04-01 --every day "
        "--aggregate sum --missing zero"
    )
    message = refusal(INPUTS / "stray_date.csv", flags)
    assert "2025-03-01" in message and "--end 2024-04-29" in message
    fit = command(INPUTS / "stray_date.csv", f"{flags} --end 2024-04-29")
    assert fit["att"] == pytest.approx(10.27, abs=0.5)


DAILY = factor_frame(n_pre=90, n_post=30).set_axis(pd.date_range("2024-01-01", periods=120))
SALES = to_long(DAILY.rename_axis("time"))
ZEROS = {"aggregate": "sum", "missing": "zero"}


def with_stray(day):
    return pd.concat([SALES, SALES[-1:].assign(time=pd.Timestamp(day))], ignore_index=True)


@pytest.mark.parametrize("day", ["1970-01-01", "2023-02-11", "2024-07-04", "2204-03-01"])
@pytest.mark.parametrize(
    "options",
    [ZEROS | {"every": "day"}, ZEROS | {"every": "month"}, ZEROS, {"missing": "locf"}],
)
def test_a_stray_date_is_never_filled_in_silence(day, options):
    options = COLUMNS | ROLES | options | {"start": "2024-04-01"}
    with pytest.raises(PanelError, match=f"{day}.*lies far"):
        Panel.from_long(with_stray(day), **options)
    cut = Panel.from_long(with_stray(day), **options, begin="2024-01-01", end="2024-04-29")
    np.testing.assert_array_equal(cut.y, Panel.from_long(SALES, **options).y)


def test_a_far_period_that_is_asked_for_is_kept():
    options = COLUMNS | ROLES | ZEROS | {"start": "2024-04-01", "every": "day"}
    with pytest.warns(DataWarning) as caught:
        panel = Panel.from_long(with_stray("2024-05-20"), **options, end="2024-05-20")
    assert panel.n_post == 50
    assert "20 empty days" in str(caught[0].message)


def test_a_whole_row_with_the_wrong_year_gets_a_warning():
    wide = DAILY.rename(index={pd.Timestamp("2024-02-02"): pd.Timestamp("2025-02-02")})
    with pytest.warns(DataWarning, match="2025-02-02"):
        Panel.from_wide(wide, **ROLES, start="2024-04-01")


@pytest.mark.parametrize("seed", range(10))
def test_sparse_records_are_no_strays(seed):
    sales = SALES.sample(frac=0.15, random_state=seed)
    with pytest.warns(DataWarning) as caught:
        Panel.from_long(sales, **COLUMNS, **ROLES, **ZEROS, start="2024-04-01", every="day")
    assert ["is filled in" in str(one.message) for one in caught] == [True]
