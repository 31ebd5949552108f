"""A titled table with facts and notes, shown as text, HTML or LaTeX."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def number(value: float) -> str:
    """Write a number to about four significant digits, at any scale."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def table_html(table: pd.DataFrame, index: bool = True) -> str:
    """Write a table as HTML, with every label escaped."""
    return table.to_html(float_format=number, na_rep="", border=0, escape=True, index=index)


def table_latex(table: pd.DataFrame, index: bool = True) -> str:
    """Write a table as a booktabs tabular, with every label escaped."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else number(float(value))
        return str(value).translate(_LATEX)

    if index:
        table = table.reset_index(names=[name or "" for name in table.index.names])
    align = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    rows = [table.columns, *table.itertuples(index=False)]
    head, *body = [" & ".join(map(cell, row)) + r" \\" for row in rows]
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def table_csv(table: pd.DataFrame, path: Any, index: bool = True) -> str | None:
    """Write a table as CSV, with an apostrophe before text that a spreadsheet would run."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    safe = table.map(inert).rename(index=inert, columns=inert).rename_axis(index=inert)
    return safe.to_csv(path, index=index)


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

    def to_csv(self, path: Any = None) -> str | None:
        """Write the table as CSV, or return the text. No label can run as a formula."""
        return table_csv(self.to_frame(), path, self._indexed)

    @property
    def _indexed(self) -> bool:
        return self.table is not None and not isinstance(self.table.index, pd.RangeIndex)

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * min(len(self.title), 88)]
        lines += [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        if self.table is not None:
            lines += ["", self.table.to_string(float_format=number, na_rep="", index=self._indexed)]
        if self.notes:
            lines += ["", *(textwrap.fill(note, 88, subsequent_indent="  ") for note in self.notes)]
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

    def to_csv(self, path: Any = None) -> str | None:
        """Write the main table as CSV, or return the text. No label can run as a formula."""
        return self._summary().to_csv(path)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
