"""Excel and OpenDocument workbooks."""

import io

import numpy as np

from freq_psc._common.errors import PanelError, listing
from freq_psc._files.grid import SheetGrid, tidy
from freq_psc._roles.labels import find_headers
from freq_psc._tables.matrices import MAX_CELLS


def read_sheet(raw: bytes, sheet: str | None) -> SheetGrid:
    """Return the named sheet, or the only one with a table. A merged cell fills its rows."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = book.sheet_names if sheet is None else find_headers([sheet], book.sheet_names, "sheet")
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    tables = [name for name, one in sheets.items() if one.width > 1 and one.height > 2]
    if len(tables) > 1:
        raise PanelError(f"The sheets {listing(tables)} all hold tables. Choose one with sheet.")
    if not tables:
        raise PanelError(
            f"There is no table in the sheet {listing(names)}: it needs a header, two rows of "
            "data and two columns."
        )
    chosen = sheets[tables[0]]
    if chosen.total_height * chosen.total_width > MAX_CELLS:
        raise PanelError(f"The sheet {tables[0]!r} passes the limit of {MAX_CELLS:,} cells.")
    cells = np.array(chosen.to_python(skip_empty_area=False), dtype=object)
    cells = np.asarray(np.frompyfunc(tidy, 1, 1)(cells))
    for (top, left), (bottom, _) in chosen.merged_cell_ranges or ():
        if top < len(cells) and left < cells.shape[1]:
            cells[top : bottom + 1, left] = cells[top, left]
    return SheetGrid(cells, np.arange(1, len(cells) + 1), np.full(len(cells), cells.shape[1]))
