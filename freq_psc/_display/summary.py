"""A titled table with facts and notes, shown as text, HTML or LaTeX."""

import html
import shutil
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from freq_psc._common.writing import write_csv

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)

_WIDTHS = (80, 100)  # the least and the most that text is wrapped to
_LONGEST_CELL = 40


def number(value: float) -> str:
    """Write a number to about four significant digits, at any scale."""
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e15 else f"{value:.4g}"


def text_width() -> int:
    """Return the columns that printed text may fill."""
    return int(np.clip(shutil.get_terminal_size().columns, *_WIDTHS))


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """Wrap a paragraph, with these indents. A flag, a date or a path is never split."""
    return textwrap.fill(
        text,
        text_width(),
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
        break_long_words=False,
    )


def table_text(table: pd.DataFrame, index: bool = True) -> str:
    """Write every cell of a table. Columns that do not fit follow in a further block.

    A column of sentences follows as paragraphs, each under its row's label.
    """
    long = [
        name
        for name, cells in table.items()
        if any(isinstance(cell, str) and len(cell) > _LONGEST_CELL for cell in cells)
    ]
    short, blocks = table.drop(columns=long), []
    if len(short.columns):
        text = short.to_string(
            float_format=number, na_rep="", index=index, line_width=text_width() - 2
        )
        blocks.append("\n".join(line.removesuffix("\\").rstrip() for line in text.splitlines()))
    labels = table.index if index else table.iloc[:, 0]
    for name in long:
        cells = zip(labels, table[name].fillna(""), strict=True)
        blocks.append("\n".join(wrapped(f"{row}: {cell}", "", "  ") for row, cell in cells if cell))
    return "\n\n".join(blocks)


class WholeTable(pd.DataFrame):
    """A DataFrame that prints every column, where pandas would drop those in the middle."""

    def __repr__(self) -> str:
        return table_text(pd.DataFrame(self))


def table_html(table: pd.DataFrame, index: bool = True) -> str:
    """Write a table as HTML, with every label escaped."""
    return table.to_html(float_format=number, na_rep="", border=0, escape=True, index=index)


def table_latex(table: pd.DataFrame, index: bool = True) -> str:
    """Write a table as a booktabs tabular, with every label escaped."""

    def cell(value: object) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else number(float(value))
        return str(value).translate(_LATEX)

    if index:
        table = table.reset_index(names=[name or "" for name in table.index.names])
    align = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    rows = [table.columns, *table.itertuples(index=False)]
    header, *body = [" & ".join(map(cell, row)) + r" \\" for row in rows]
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def table_csv(
    table: pd.DataFrame, path: str | PathLike[str] | None, index: bool = True
) -> str | None:
    """Write a table as CSV, with an apostrophe before text that a spreadsheet would run."""

    def inert(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    safe = table.map(inert).rename(index=inert, columns=inert).rename_axis(index=inert)
    return write_csv(safe, path, index)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What a result prints. `to_frame`, `to_latex` and `to_csv` export its table."""

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame | None
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the table."""
        return pd.DataFrame() if self.table is None else self.table.copy()

    def to_latex(self) -> str:
        """Return the table as a LaTeX tabular. It needs the booktabs package."""
        return table_latex(self.to_frame(), self._indexed)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write the table as CSV to `path`, or return the text. No label can run as a formula."""
        return table_csv(self.to_frame(), path, self._indexed)

    @property
    def _indexed(self) -> bool:
        return self.table is not None and not isinstance(self.table.index, pd.RangeIndex)

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [wrapped(self.title), "=" * min(len(self.title), text_width())]
        lines += [
            wrapped(value, name.ljust(width + 2), " " * (width + 2))
            for name, value in self.facts.items()
        ]
        if self.table is not None:
            lines += ["", table_text(self.table, self._indexed)]
        if self.notes:
            lines += ["", *(wrapped(note, "", "  ") for note in self.notes)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{html.escape(self.title)}</h4>"]
        if self.facts:
            rows = [f"<b>{html.escape(k)}</b>: {html.escape(v)}" for k, v in self.facts.items()]
            parts.append(f"<p>{'<br>'.join(rows)}</p>")
        if self.table is not None:
            parts.append(table_html(self.table, self._indexed))
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        # The classes keep a notebook's MathJax away from dollar signs in labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Tabular:
    """A result that prints and exports through its `Summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the main table."""
        return self._summary().to_frame()

    def to_latex(self) -> str:
        """Return the main table as a LaTeX tabular. It needs the booktabs package."""
        return self._summary().to_latex()

    def to_csv(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write the main table as CSV to `path`, or return it. No label can run as a formula."""
        return self._summary().to_csv(path)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
