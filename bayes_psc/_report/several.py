"""Choosing the page for a result that holds several fits."""

from pathlib import Path

from bayes_psc._many.cells_posterior import CellsPosterior
from bayes_psc._many.many_posterior import ManyPosterior
from bayes_psc._report.cells_page import CellsReadOut, report_cells
from bayes_psc._report.many_page import ReadOut, report_many
from freq_psc import PanelError
from freq_psc._common.types import Weights

Several = ManyPosterior | CellsPosterior


def report_several(
    result: Several,
    path: Path,
    title: str | None,
    level: float,
    *,
    weights: Weights = None,
    before: int | None = None,
    after: int | None = None,
    break_even: float | None = None,
    cooldown: int | None = None,
) -> Path:
    """Write the page, and refuse a choice that belongs to the other kind of result."""
    if isinstance(result, CellsPosterior):
        if weights is not None or after is not None:
            raise PanelError("weights= and after= are for the result of fit_many, not for cells.")
        return report_cells(CellsReadOut(result, level, before, break_even, cooldown), path, title)
    if break_even is not None or cooldown is not None:
        raise PanelError("break_even= and cooldown= are for one fit or for cells, with spend=.")
    return report_many(ReadOut.of(result, level, weights, before, after), path, title)
