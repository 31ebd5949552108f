"""`read_table`: a DataFrame from the files that users bring."""

import gzip
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from freq_psc._data.roles import as_labels, find_headers
from freq_psc._data.source import MAX_CELLS
from freq_psc._errors import PanelError, check_choice, listing
from freq_psc._files import text
from freq_psc._files.columns import typed_frame
from freq_psc._files.dates import DateOptions
from freq_psc._files.grid import find_table, tidy
from freq_psc._files.paths import check_file

MAX_BYTES = 256 * 2**20


def read_table(
    path: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    na_values: Any = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, OpenDocument, Stata or Parquet file of up to 256 MiB.

    The form is detected, and the table keeps its layout. An ambiguous file raises `PanelError`,
    which names the option that settles it.

    Parameters
    ----------
    sheet : str, optional
        Needed where several sheets hold tables.
    encoding, sep : str, optional
    header : int, optional
        The header's row number, counted from 1.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_format : str, optional
        A `strptime` format, for spellings that are not detected.
    na_values : sequence
        Further marks for a missing value, such as -999.
    """
    file = check_file(path, MAX_BYTES)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    with file.open("rb") as stream:
        magic = stream.read(16)
    if magic.startswith(b"PAR1"):
        return _stored_frame(_parquet(file), na_values)
    if magic.startswith(b"<stata_dta>") or file.suffix.lower() == ".dta":
        with _reading(file, "Stata"):
            return _stored_frame(pd.read_stata(file, preserve_dtypes=False), na_values)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, sep = _sheet(file, sheet), None
    else:
        raw = _unzipped(file) if magic.startswith(b"\x1f\x8b") else file.read_bytes()
        rows, sep = text.split(text.decode(raw, encoding), sep)
    names, body = find_table(rows, header)
    dates = DateOptions(dayfirst, date_format)
    return typed_frame(names, body, sep, decimal, dates, as_labels(na_values))


@contextmanager
def _reading(file: Path, form: str) -> Iterator[None]:
    try:
        yield
    except PanelError:
        raise
    except Exception as error:
        raise PanelError(
            f"{file} cannot be read as {form}: it may be damaged, cut short or protected "
            f"({error!s:.120}). Save it again, or export it as CSV."
        ) from error


def _refuse_unpacked(file: Path, too_large: bool) -> None:
    if too_large:
        raise PanelError(f"{file} is too large once unpacked. Keep only the data that you need.")


def _unzipped(file: Path) -> bytes:
    with _reading(file, "gzip"), gzip.open(file) as stream:
        raw = stream.read(MAX_BYTES + 1)
    _refuse_unpacked(file, len(raw) > MAX_BYTES)
    return raw


def _parquet(file: Path) -> pd.DataFrame:
    import pyarrow.parquet as pq

    with _reading(file, "Parquet"):
        shape = pq.read_metadata(file)
        _refuse_unpacked(file, shape.num_rows * shape.num_columns > MAX_CELLS)
        frame = pd.read_parquet(file)
    plain = frame.index.name is None and frame.index.dtype.kind == "i"
    return frame if plain else frame.reset_index()


def _stored_frame(frame: pd.DataFrame, na_values: Any) -> pd.DataFrame:
    """Tidy a table whose format already gives it types."""
    frame = frame.rename(columns=tidy)
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(column):
            frame.isetitem(j, column.astype(object).map(tidy))
        elif column.dtype.kind in "if" and (marks := as_labels(na_values)):
            frame.isetitem(j, column.mask(column.isin(pd.to_numeric(marks, errors="coerce"))))
    return frame


def _sheet(file: Path, sheet: str | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook

    with _reading(file, "a workbook"), file.open("rb") as stream:
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                _refuse_unpacked(file, sum(i.file_size for i in archive.infolist()) > 2 * MAX_BYTES)
        book = CalamineWorkbook.from_filelike(stream)
        names = (
            book.sheet_names if sheet is None else find_headers([sheet], book.sheet_names, "sheet")
        )
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        tables = [name for name, one in sheets.items() if one.width > 1 and one.height > 2]
        if len(tables) > 1:
            raise PanelError(
                f"The sheets {listing(tables)} all hold tables. Choose one with sheet."
            )
        if not tables:
            raise PanelError(f"There is no table in the sheet {listing(names)}.")
        return sheets[tables[0]].to_python(skip_empty_area=False)
