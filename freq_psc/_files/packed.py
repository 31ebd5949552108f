"""Getting a file's bytes: from a path or standard input, and out of an archive."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import BinaryIO

from freq_psc._common.errors import PanelError, listing
from freq_psc._common.files import check_file
from freq_psc._roles.labels import find_headers

MAX_BYTES = 256 * 2**20
_OPENERS: dict[str, tuple[bytes, Callable[..., io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_WORKBOOK = {"[Content_Types].xml", "content.xml", "xl/workbook.xml"}
_BESIDE_THE_DATA = re.compile(
    r"(?i)metadata|readme|licen[cs]e|footnote|definition|codebook|\.(?:pdf|html?|xml|json|md|docx?)$"
)


def opened(path: str | os.PathLike[str]) -> BinaryIO:
    """Open a file within the size limit, or with "-" standard input."""
    if not isinstance(path, str) or path != "-":
        return check_file(path, MAX_BYTES).open("rb")
    if sys.stdin is None or sys.stdin.isatty():
        raise PanelError('"-" reads standard input, but nothing is piped to it. Give a file.')
    raw = getattr(sys.stdin, "buffer", sys.stdin).read(MAX_BYTES + 1)
    if not raw:
        raise PanelError("Standard input is empty.")
    if len(raw) > MAX_BYTES:
        raise PanelError(f"Standard input is too large: the limit is {MAX_BYTES // 2**20} MiB.")
    return io.BytesIO(raw.encode() if isinstance(raw, str) else raw)


@contextmanager
def reading(name: str, form: str) -> Iterator[None]:
    """Turn a library's failure into an error that says what to do."""
    try:
        yield
    except (PanelError, MemoryError):
        raise
    except Exception as error:
        raise PanelError(
            f"{name} cannot be read as {form}: it may be damaged, cut short or protected "
            f"({error!s:.120}). Save it again, or export it as CSV."
        ) from error


def refuse_unpacked(name: str, too_large: bool) -> None:
    if too_large:
        raise PanelError(f"{name} is too large once unpacked. Keep only the data that you need.")


def unpack(raw: bytes, name: str, member: str | None) -> tuple[bytes, str, str | None, list[str]]:
    """Return the content, its name, `member` if no archive has used it up, and notes."""
    notes: list[str] = []
    for _ in range(3):
        form = next((form for form, (magic, _) in _OPENERS.items() if re.match(magic, raw)), None)
        if form is not None:
            with reading(name, form), _OPENERS[form][1](io.BytesIO(raw)) as stream:
                raw = stream.read(MAX_BYTES + 1)
        elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with (
                reading(name, "a workbook or a zip archive"),
                zipfile.ZipFile(io.BytesIO(raw)) as z,
            ):
                if _WORKBOOK & set(z.namelist()):
                    refuse_unpacked(name, sum(i.file_size for i in z.infolist()) > 2 * MAX_BYTES)
                    break
                chosen, member = _member(z, name, member, notes)
                with z.open(chosen) as stream:
                    raw, name = stream.read(MAX_BYTES + 1), f"{name}/{chosen}"
        else:
            break
        refuse_unpacked(name, len(raw) > MAX_BYTES)
    return raw, name, member, notes


def _member(
    archive: zipfile.ZipFile, name: str, wanted: str | None, notes: list[str]
) -> tuple[str, str | None]:
    paths = {i.filename: PurePosixPath(i.filename) for i in archive.infolist() if i.file_size}
    files = [key for key, p in paths.items() if p.name[0] != "." and p.parts[0] != "__MACOSX"]
    tables = [file for file in files if not _BESIDE_THE_DATA.search(paths[file].name)] or files
    if not tables:
        raise PanelError(f"The archive {name} holds no file.")
    if wanted is not None and len(files) > 1:
        short = [file for file in files if wanted in (paths[file].name, paths[file].stem)]
        return short[0] if len(short) == 1 else find_headers([wanted], files, "file")[0], None
    if len(tables) > 1:
        raise PanelError(f"The archive holds {listing(tables)}. Choose one with sheet.")
    if rest := [file for file in files if file != tables[0]]:
        notes.append(f"Read {tables[0]!r} from the archive, and not {listing(rest)}.")
    return tables[0], wanted
