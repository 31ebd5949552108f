"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from freq_psc import PanelError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot become a file, and follow any link."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise PanelError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
    if not target.parent.is_dir():
        raise PanelError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PanelError(f"Cannot write {path}: the file is read-only. Give another name.")
    try:  # permissions alone do not show a read-only disk
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise PanelError(
            f"Cannot write {path}: no file can be made in {target.parent} "
            f"({error.strerror or error}). Choose another folder."
        ) from error
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, and move it there once it is whole and on disk."""
    target = check_destination(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise PanelError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
