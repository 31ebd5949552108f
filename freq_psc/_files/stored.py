"""Formats that store their columns' types: Parquet, Feather, Stata, SPSS, SAS and R."""

import io
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from freq_psc._common.errors import PanelError, listing
from freq_psc._common.types import Label
from freq_psc._files.grid import tidy
from freq_psc._files.packed import MAX_BYTES, reading, refuse_unpacked
from freq_psc._roles.labels import find_headers
from freq_psc._roles.marks import is_missing
from freq_psc._tables.matrices import MAX_CELLS
from freq_psc._time.spellings import Spelling, formatted_dates


@dataclass(frozen=True)
class Stored:
    """A file's content, and the options and notes of its reading."""

    raw: bytes
    name: str
    sheet: str | None
    encoding: str | None
    notes: list[str] = field(default_factory=list)


def read_stored(file: Stored) -> pd.DataFrame | None:
    """Read the file if its first bytes are those of a known format."""
    forms = [form for form, (magic, _) in _FORMATS.items() if re.match(magic, file.raw, re.DOTALL)]
    forms += ["Stata"] * file.name.lower().endswith(".dta")
    if not forms:
        for form, magic in _UNREAD.items():
            if re.match(magic, file.raw, re.DOTALL):
                raise PanelError(f"{file.name} is {form}. Give its table as CSV.")
        return None
    with reading(file.name, forms[0]):
        return _FORMATS[forms[0]][1](file)


def tidy_frame(frame: pd.DataFrame, spelling: Spelling, marks: Collection[Label]) -> pd.DataFrame:
    """Tidy the labels, and apply `date_format` and `na_values`."""
    frame = frame.rename(columns=tidy)
    for j, dtype in enumerate(frame.dtypes):
        texts = isinstance(dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(dtype)
        if not texts and not (dtype.kind in "iuf" and (marks or spelling.date_format)):
            continue
        column = frame.iloc[:, j]
        if not texts and marks:
            column = column.mask(column.isin(pd.to_numeric(list(marks), errors="coerce")))
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # lists or records, which no panel can use
            continue
        cells = [tidy(cell) for cell in distinct]
        written = [re.sub(r"\.0$", "", str(cell)) for cell in cells] if spelling.date_format else []
        if dates := formatted_dates(
            [t for t in written if not is_missing(t)], spelling.date_format
        ):
            cells = [np.nan if is_missing(text) else dates.get(text, text) for text in written]
        elif texts:
            cells = [np.nan if cell in map(str, marks) else cell for cell in cells]
        if dates or texts:
            column = pd.Series([*cells, np.nan][: len(cells) + (codes < 0).any()]).take(codes)
        frame.isetitem(j, column.set_axis(frame.index))
    return frame


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    plain = frame.index.name is None and frame.index.dtype.kind == "i"
    return frame if plain else frame.reset_index()


def _parquet(file: Stored) -> pd.DataFrame:
    import pyarrow.parquet as pq

    shape = pq.read_metadata(pa.BufferReader(file.raw))
    refuse_unpacked(file.name, shape.num_rows * shape.num_columns > MAX_CELLS)
    size = sum(shape.row_group(k).total_byte_size for k in range(shape.num_row_groups))
    refuse_unpacked(file.name, size > 2 * MAX_BYTES)
    return _with_index(pd.read_parquet(io.BytesIO(file.raw)))


def _feather(file: Stored) -> pd.DataFrame:
    from pyarrow.dataset import IpcFileFormat

    if file.raw.startswith(b"FEA1"):  # the first version, which has no compression
        return pd.read_feather(io.BytesIO(file.raw))
    reader = pa.ipc.open_file(pa.BufferReader(file.raw))
    rows = IpcFileFormat().make_fragment(pa.py_buffer(file.raw)).count_rows()
    refuse_unpacked(file.name, rows * len(reader.schema) > MAX_CELLS)
    batches, size = [], 0
    for k in range(reader.num_record_batches):
        batches.append(reader.get_batch(k))
        refuse_unpacked(file.name, (size := size + batches[-1].nbytes) > 2 * MAX_BYTES)
    return _with_index(pa.Table.from_batches(batches, reader.schema).to_pandas())


def _stata(file: Stored) -> pd.DataFrame:
    def read(columns: list[str] | None, labelled: bool) -> pd.DataFrame:
        stream = io.BytesIO(file.raw)
        return pd.read_stata(
            stream, columns=columns, convert_categoricals=labelled, preserve_dtypes=False
        )

    def with_labels(columns: list[str]) -> pd.DataFrame:
        """Halve the columns until those whose labels repeat stand alone."""
        try:
            return read(columns, True)
        except ValueError:
            if len(columns) == 1:
                file.notes.append(f"The column {columns[0]!r} keeps its codes: its labels repeat.")
                return coded[columns]
        half = len(columns) // 2
        return pd.concat([with_labels(columns[:half]), with_labels(columns[half:])], axis=1)

    try:
        return read(None, True)
    except ValueError:
        coded = read(None, False)
        return with_labels(list(coded.columns))


def _readstat(reader: str, **options: bool) -> Callable[[Stored], pd.DataFrame]:
    def read(file: Stored) -> pd.DataFrame:
        import pyreadstat

        def call(**more: int) -> tuple[pd.DataFrame, pyreadstat.metadata_container]:
            function = getattr(pyreadstat, reader)
            return function(io.BytesIO(file.raw), encoding=file.encoding, **more)  # type: ignore[no-any-return]

        shape = call(metadataonly=True)[1]
        most = MAX_CELLS // max(shape.number_columns or 1, 1)
        refuse_unpacked(file.name, (shape.number_rows or 0) > most)
        frame = call(row_limit=0 if shape.number_rows else most + 1, **options)[0]
        refuse_unpacked(file.name, len(frame) > most)
        return frame

    return read


def _r(file: Stored) -> pd.DataFrame:
    import rdata

    def dates(values: np.ndarray, _: object) -> pd.Index:
        return pd.to_datetime(np.ma.filled(values.astype(float), np.nan), unit="D")

    def moments(values: np.ndarray, attributes: Mapping[str, np.ndarray]) -> pd.Index:
        stamps = pd.to_datetime(np.ma.filled(values.astype(float), np.nan), unit="s", utc=True)
        return stamps.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": moments}
    suffix = ".rda" if file.raw.startswith(b"RD") else ".rds"
    with warnings.catch_warnings(action="ignore"):  # of classes such as tibble, which do no harm
        parsed = rdata.parser.parse_data(file.raw, extension=suffix)
        found = rdata.conversion.convert(parsed, classes, default_encoding=file.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise PanelError(f"{file.name} holds no data frame. Save one with as.data.frame.")
    if len(frames) > 1 and file.sheet is None:
        raise PanelError(f"The file holds the tables {listing(frames)}. Choose one with sheet.")
    names = [*frames] if file.sheet is None else find_headers([file.sheet], [*frames], "table")
    frame = frames[names[0]].rename(columns=str)
    refuse_unpacked(file.name, frame.size > MAX_CELLS)
    return frame.reset_index(drop=frame.index.dtype.kind in "iu")


_FORMATS: dict[str, tuple[bytes, Callable[[Stored], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1", _parquet),
    "Feather": (rb"ARROW1|FEA1", _feather),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00-\x01]", _stata),
    "SPSS": (rb"\$FL[23]@", _readstat("read_sav", apply_value_formats=True)),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", _readstat("read_sas7bdat")),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", _readstat("read_xport")),
    "R data": (
        rb"(?:RD[AXB][23]\n)?[XB]\n\x00\x00\x00[\x02\x03]|(?:RDA[23]\n)?A\n[23]\n\d{6}\n",
        _r,
    ),
}
_UNREAD = {
    "a tar archive": rb".{257}ustar",
    "compressed with Zstandard, 7-Zip or RAR": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "an SPSS portable file": rb".{0,200}SPSS PORT FILE",
    "an Arrow stream, not a Feather file": rb"\xff\xff\xff\xff",
    "a PDF": rb"%PDF-",
    "JSON": rb'\s*(?:\[\s*)?\{\s*"',
    "a web page or XML": rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|table|\?xml)",
}
