"""Tidy tables of draws."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayes_psc import _compat
from bayes_psc._results.marginal import Marginals
from freq_psc._common.errors import check_choice, check_level
from freq_psc._common.types import Array, BoolArray, Label
from freq_psc._display.relative import CROSSES_ZERO, relative_effect, why_undefined
from freq_psc._display.summary import WholeTable, wrapped

if TYPE_CHECKING:
    from xarray import Dataset

# The largest chance of a counterfactual across zero at which a ratio is still given. A judgement:
# beyond it, an end of the ratio's 99% interval is infinite.
_MOST_ACROSS_ZERO = 0.005


class ParameterTable(WholeTable):
    """A DataFrame that prints its main columns in one block, and then its `caption`."""

    _metadata: ClassVar[list[str]] = ["caption"]
    caption = ""

    def __repr__(self) -> str:
        rest = [name for name in ("mcse_mean", "mcse_sd", "ess_tail") if name in self]
        notes = (self.caption, f"Not printed: {', '.join(rest)}.")
        return f"{WholeTable(self.drop(columns=rest))!r}\n\n{wrapped(' '.join(notes))}"


def bounds(draws: Array, level: float, kind: str = "eti") -> Array:
    """Return each column's equal-tailed or highest-density interval, shape (2, columns)."""
    check_level(level)
    check_choice("kind", kind, ("eti", "hdi"))
    if kind == "hdi":
        return np.array([_compat.hdi(column, level) for column in draws.T]).T
    return np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)


def interval_table(
    draws: Array,
    index: Sequence[Label] | pd.Index,
    level: float,
    kind: str = "eti",
    exact: Marginals | None = None,
) -> pd.DataFrame:
    """Return `mean`, `sd`, `lower` and `upper` for draws whose last axis follows `index`.

    Given the draws' `exact` marginals, the interval is theirs.
    """
    draws = draws.reshape(-1, len(index))
    lower, upper = bounds(draws, level, kind) if exact is None else exact.bounds(level, kind)
    columns = {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def relative_row(
    att: Array,
    observed: Array,
    averaging: Array,
    counterfactual: Array,
    interval: Array,
    exact: Marginals | None,
) -> list[float | str]:
    """Return the relative effect's estimate, sd, interval and meaning, from draws of `att`.

    The ratio has heavy tails, so its mean and sd over the draws say nothing. The estimate is
    `relative_effect`, the sd is the delta method's, and the interval is the image of `interval`,
    that of `att`. Where that includes a counterfactual of zero, the end is infinite.
    """
    estimate, outcome = float(att.mean()), float(np.average(observed, weights=averaging))
    side = np.sign(outcome - estimate)
    across_zero = np.mean((outcome - att) * side <= 0)
    if exact is not None:
        across_zero = (exact.above if side > 0 else exact.below)(outcome)[0]
    reason = why_undefined(estimate, observed, averaging, counterfactual)
    if not reason and (observed * side < 0).any() and across_zero > _MOST_ACROSS_ZERO:
        reason = CROSSES_ZERO
    if reason:
        return [*[math.nan] * 4, f"undefined: {reason}"]
    ends = [
        end / abs(outcome - end) if (outcome - end) * side > 0 else math.copysign(math.inf, end)
        for end in interval
    ]
    sd = float(att.std(ddof=1) * abs(outcome) / (outcome - estimate) ** 2)
    share = relative_effect(estimate, observed, averaging, counterfactual)
    return [share, sd, min(ends), max(ends), "mean effect / counterfactual"]


def standardised(draws: Array) -> tuple["Dataset", Array, BoolArray]:
    """Return a Dataset of the columns that vary, their spreads, and which they are.

    ArviZ takes values that differ by under 1e-15 as constant, so it gets them in this form.
    """
    import xarray as xr

    spread = draws.std(axis=(0, 1))
    varies = spread > 1e-12 * np.abs(draws).max(axis=(0, 1))
    standard = (draws - draws.mean(axis=(0, 1)))[..., varies] / spread[varies]
    return xr.Dataset({"x": (("chain", "draw", "row"), standard)}), spread, varies


def convergence_table(draws: Array, index: Sequence[Label] | pd.Index) -> pd.DataFrame:
    """Return ArviZ's diagnostics for draws of shape (chains, draws, len(index))."""
    posterior, spread, varies = standardised(draws)
    table = _compat.arviz().summary(
        _compat.container({"posterior": posterior}), kind="diagnostics", round_to="none"
    )
    table = pd.DataFrame(
        table[["mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]], dtype=float
    )
    table = table.set_axis(np.flatnonzero(varies)).reindex(range(len(index))).set_axis(index)
    table[["mcse_mean", "mcse_sd"]] *= spread[:, None]
    return table
