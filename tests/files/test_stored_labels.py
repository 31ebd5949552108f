"""Value labels, encodings, binary labels and cut files, in Python and in the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from input_cases import INPUTS, command, refusal
from support import COLUMNS, factor_frame, to_long

from freq_psc import DataWarning, Panel, PanelError, read_table

WIDE = factor_frame(n_pre=18, n_post=6).round(3)
LONG = to_long(WIDE).astype({"unit": object})
ROLES = {"treated": "y", "donors": ["w1", "w2"], "start": 19}
FLAGS = "--unit unit --time time --outcome outcome --start 19"
ON = ((LONG["unit"] == "y") & (LONG["time"] >= 19)).astype(int)
WRITERS = {
    "dta": lambda table, path, labels: table.to_stata(path, write_index=False, value_labels=labels),
    "sav": lambda table, path, labels: pyreadstat.write_sav(
        table, path, variable_value_labels=labels
    ),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=WRITERS)
def labelled(request):
    def read(table, labels, **options):
        WRITERS[request.param](table, f"data.{request.param}", labels)
        return read_table(f"data.{request.param}", **options)

    return read


def test_a_labelled_treatment_in_the_command():
    fit = command(
        INPUTS / "labelled.dta", "--unit city --time date --outcome sales --treatment law"
    )
    assert (fit["n_pre"], fit["n_post"]) == (30, 10)
    assert "'Post-reform' is 1" in " ".join(fit["notes"])


@pytest.mark.parametrize(
    ("law", "labels"),
    [
        (ON, {0: "No ban", 1: "Ban"}),
        (ON, {1: "Ban"}),
        (2 - ON, {1: "Yes", 2: "No"}),
        (1 - ON, {0: "treated", 1: "control"}),
    ],
)
def test_a_treatment_goes_by_its_words_or_else_its_codes(labelled, law, labels):
    table = labelled(LONG.assign(law=law), {"law": labels})
    panel = Panel.from_long(table, **COLUMNS, treatment="law", donors="all")
    assert (panel.treated, panel.n_pre) == ("y", 18)
    table = labelled(WIDE.reset_index().assign(law=law[:24]), {"law": labels})
    assert (
        Panel.from_wide(table, time="time", treated="y", treatment="law", donors="all").n_pre == 18
    )


def test_codes_serve_as_outcome_covariate_and_time(labelled):
    score = np.random.default_rng(0).integers(1, 4, (2, len(LONG)))
    plain = LONG.assign(outcome=score[0], size=score[1])
    words = {1: "low", 2: "middling", 3: "high"}
    waves = {k: f"wave {chr(96 + k)}" for k in range(1, 25)}
    table = labelled(plain, {"outcome": words, "size": words, "time": waves})
    panel, expected = (
        Panel.from_long(one, **COLUMNS, **ROLES, covariates="size") for one in (table, plain)
    )
    assert list(panel.time) == list(expected.time)
    for name in ("y", "W", "Z"):
        np.testing.assert_array_equal(getattr(panel, name), getattr(expected, name))
    assert sum("codes of the value labels" in note for note in panel.notes) == 3


def test_units_and_rows_may_be_named_by_their_codes(labelled):
    names = dict(enumerate(WIDE, 1))
    coded = LONG.assign(unit=LONG["unit"].map({name: k for k, name in names.items()}), kind=4)
    table = labelled(coded, {"unit": names, "kind": {4: "sales"}})
    roles = {"treated": "1", "donors": [2, "w2"], "exclude": [7], "where": {"kind": 4}}
    panel = Panel.from_long(table, **COLUMNS, **roles, start=19)
    assert (panel.treated, list(panel.donors), panel.Z.shape[1]) == ("y", ["w1", "w2"], 3)


def test_a_code_for_no_answer_is_no_measurement(labelled):
    table = LONG.assign(outcome=LONG["outcome"].mask(LONG.index == 30, 9999))
    with pytest.raises(PanelError, match="missing"):
        Panel.from_long(labelled(table, {"outcome": {9999: "Don't know"}}), **COLUMNS, **ROLES)
    with pytest.warns(DataWarning, match="'Closed' counts as its code 9999"):
        Panel.from_long(labelled(table, {"outcome": {9999: "Closed"}}), **COLUMNS, **ROLES)
    assert labelled(table, {"outcome": {9999: "Closed"}}, na_values=[9999])["outcome"].isna()[30]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Москва"), ("cp1250", "Łódź")])
def test_the_encoding_of_an_old_stata_file(version, encoding, name):
    stored = name.encode(encoding).decode("latin-1")
    table = LONG.assign(unit=LONG["unit"].replace("y", stored), kind=1)
    table.to_stata(
        "old.dta", write_index=False, version=version, value_labels={"kind": {1: stored}}
    )
    table = read_table("old.dta", encoding=encoding)
    assert table["unit"][0] == table["kind"][0] == name
    assert command("old.dta", f"{FLAGS} --treated {name} --encoding {encoding}")["treated"] == name
    with pytest.warns(DataWarning, match="set encoding"):
        read_table("old.dta")


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
@pytest.mark.parametrize(("encoding", "name"), [("windows_1251", "Москва"), ("latin-1", "Zürich")])
def test_the_encoding_of_spss_and_sas_files(write, encoding, name):
    write(LONG.assign(unit=LONG["unit"].replace("y", "QQQQQQ")), "data")
    Path("data").write_bytes(Path("data").read_bytes().replace(b"QQQQQQ", name.encode(encoding)))
    assert read_table("data", encoding=encoding)["unit"][0] == name
    assert "Set --encoding" in refusal("data")


def test_hours_in_an_r_file_run_on_when_the_clocks_go_back():
    hours = pd.date_range("2024-10-26 12:00", periods=24, freq="h", tz="Europe/Berlin")
    frame = rdata.conversion.convert_python_to_r_data(
        WIDE.assign(t=hours.as_unit("s").asi8.astype(float)).reset_index(drop=True)
    )
    column = frame.object.value[-1]
    column.attributes = rdata.conversion.to_r.ConverterFromPythonToR().convert_to_r_attributes(
        {"class": np.array(["POSIXct", "POSIXt"]), "tzone": "Europe/Berlin"}
    )
    column.info.object = column.info.attributes = True
    rdata.unparser.unparse_file("data.rds", frame)
    panel = Panel.from_wide(read_table("data.rds"), time="t", **ROLES | {"start": "2024-10-27"})
    assert (panel.n_pre, list(panel.time)) == (12, list(hours))


@pytest.mark.parametrize("index", ["time", ["unit", "time"]])
@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_an_index_that_is_also_a_column(index, suffix):
    getattr(LONG.set_index(index, drop=False), f"to_{suffix}")(f"data.{suffix}")
    assert read_table(f"data.{suffix}").to_dict("list") == LONG.to_dict("list")
    assert command(f"data.{suffix}", f"{FLAGS} --treated y")["n_pre"] == 18


@pytest.mark.parametrize(
    "kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.dictionary(pa.int8(), pa.binary())]
)
def test_labels_that_are_stored_as_bytes(kind):
    units = LONG["unit"].replace("y", "é")
    stored = pa.array([unit.encode() for unit in units], kind)
    table = pa.table({"unit": stored, "time": LONG["time"], "outcome": LONG["outcome"]})
    pq.write_table(table, "data.parquet")
    assert list(read_table("data.parquet")["unit"]) == list(units)
    assert command("data.parquet", f"{FLAGS} --treated é")["treated"] == "é"
    assert Panel.from_long(table, **COLUMNS, **ROLES | {"treated": "é"}).n_pre == 18


def test_a_cut_transport_file_in_the_command():
    flags = "--time date --treated Leeds --start 2024-07-29"
    assert "cut short: its length is no multiple of 80" in refusal(INPUTS / "cut.xpt", flags)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pyreadstat.write_xport(WIDE, path, file_format_version=5),
        lambda path: pyreadstat.write_xport(WIDE, path, file_format_version=8),
        lambda path: pyreadstat.write_sav(WIDE, path),
        lambda path: pyreadstat.write_sav(WIDE, path, row_compress=True),
        lambda path: pyreadstat.write_sav(WIDE, path, compress=True),
        lambda path: WIDE.to_stata(path, version=114),
        lambda path: WIDE.to_stata(path, version=118),
        lambda path: WIDE.to_parquet(path),
        lambda path: WIDE.to_feather(path),
        lambda path: WIDE.to_csv(path, compression="gzip"),
    ],
)
def test_no_cut_file_is_read_as_a_shorter_table(write, tmp_path):
    write(path := tmp_path / "data")
    whole = path.read_bytes()
    for lost in (80, 8 * 8 * 3, 8 * 7 * 3, 333):  # a record, whole rows, and neither
        path.write_bytes(whole[:-lost])
        with pytest.raises(PanelError, match="cut short"):
            read_table(path)
