"""Checks on a file before any of it is read."""

import os
from pathlib import Path
from typing import Any

from freq_psc._common.errors import PanelError


class FileMemoryError(MemoryError):
    """Memory ran out while a file was read or written. The message names the file."""


def check_file(path: Any, most_bytes: int) -> Path:
    """Refuse anything but a readable, non-empty local file within the size limit."""
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if not os.path.isfile(file):
        problem = "is not an ordinary file" if os.path.exists(file) else "does not exist"
        raise PanelError(f"{path} {problem}. Give the path of a local file.")
    if not os.access(file, os.R_OK):
        raise PanelError(f"{path} cannot be read: permission is denied.")
    size = file.stat().st_size
    if size == 0:
        raise PanelError(f"{path} is empty.")
    if size > most_bytes:
        raise PanelError(
            f"{path} is too large: {size / 2**20:,.0f} MiB, and the limit is "
            f"{most_bytes / 2**20:,.0f} MiB. Keep only the data that you need."
        )
    return file
