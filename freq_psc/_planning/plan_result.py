"""The result of `plan`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from freq_psc._common.types import Label
from freq_psc._display.rounding import counted, level_text, percent, significant
from freq_psc._display.summary import Summary, Tabular, WholeTable, wrapped
from freq_psc._planning.backtests import PowerCurve, power_curves
from freq_psc._time.timeline import period_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 101
_SHARES = ("lift", "false_alarms", "share", "ranking_lift")


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Tabular):
    """Candidate tests, and the one to run.

    Attributes
    ----------
    table : DataFrame
        A row for each group (`treated`) and length (`n_post`), in the order of `ranking_lift`:
        the detectable lift in the periods that chose. That flatters the best of many. The other
        columns come from the held-out periods: the detectable `lift`, the cumulative `effect`
        that it amounts to, the `false_alarms` rate over so many `windows`, and the group's
        `share` of the outcome.
    backtests : DataFrame
        A row for each fit, with its `error` and its interval's `half_width` as shares of the
        group's outcome, and whether its window was `held_out`.
    power, level, target_lift, outcome
        As they were given.
    period : str
        What one period is called, such as "week".
    notes : tuple of str
        What was left out.
    """

    table: pd.DataFrame
    backtests: pd.DataFrame
    power: float
    level: float
    target_lift: float | None
    outcome: Label
    period: str
    notes: tuple[str, ...]
    _curves: tuple[PowerCurve, ...]

    @property
    def designs(self) -> pd.DataFrame:
        """The first row of `table` for each length and size, from the shortest and smallest."""
        firsts = self.table.drop_duplicates(["n_post", "n_treated"])
        return firsts.sort_values(["n_post", "n_treated"])

    @property
    def best(self) -> pd.Series:
        """The row of the test to run."""
        designs = self.designs
        enough = designs[designs["lift"] <= (self.target_lift or -1)]
        return (enough if len(enough) else self.table).iloc[0]

    @property
    def treated(self) -> list[Label]:
        """The markets to treat."""
        return list(self.best["treated"])

    @property
    def n_post(self) -> int:
        """How many periods to treat them for."""
        return int(self.best["n_post"])

    @property
    def lift(self) -> float:
        """Their detectable lift, as a share of their summed outcome."""
        return float(self.best["lift"])

    @property
    def finding(self) -> str:
        """The plan in a few sentences."""
        best, names = self.best, [str(unit) for unit in self.treated]
        markets = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        count = int(best["windows"])
        alarms = round(best["false_alarms"] * count)
        text = (
            f"Treat {markets} for {counted(self.n_post, self.period)}. A lift of "
            f"{percent(self.lift)} in their {self.outcome}, about {significant(best['effect'])} in "
            f"all, would be found {level_text(self.power)} of the time by a "
            f"{level_text(self.level)} interval. That is judged on "
            f"{counted(count, 'later window')} that took no part in choosing the markets, with "
            f"{counted(alarms, 'false alarm') if alarms else 'no false alarms'}."
        )
        if alarms and bdtrc(alarms - 1, count, 1 - self.level) < 0.05:
            text += (
                " So many suggest that this group has drifted from its controls: prefer another."
            )
        if self.target_lift is not None and self.lift > self.target_lift:
            text += (
                f" No test that was tried detects the target of {percent(self.target_lift)}. "
                "Try more markets or more periods."
            )
        return text

    def power_curves(self) -> pd.DataFrame:
        """Return the held-out chance of detection by lift, a column for each row of `table`."""
        lifts = np.linspace(0, 1.6 * max(self.designs["lift"]), _CURVE_POINTS)
        curves = np.column_stack([curve.power(lifts) for curve in self._curves])
        return pd.DataFrame(curves, pd.Index(lifts, name="lift"), self.table.index)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power curves on `ax`, naming the first of each length and size. Return it."""
        from freq_psc._planning.power_plots import power_plot

        names = {
            rank: f"{_joined(row['treated'])}; {counted(row['n_post'], self.period)}"
            for rank, row in self.designs.iterrows()
        }
        return power_plot(ax, self.power_curves(), names, self.best.name, self.lift, self.power)

    def summary(self) -> Summary:
        """Return the candidates' table with its shares as percentages, and how it was made."""
        held = self.backtests[self.backtests["held_out"]]
        alarms = (held["error"].abs() > held["half_width"]).mean()
        facts = {
            "Back-tests": f"{len(self.backtests)} fits of {counted(len(self.table), 'candidate')}",
            "Held out": f"{period_text(held['start'].min())} to {period_text(held['end'].max())}",
            "False alarms there": f"{percent(alarms)}, over all candidates",
        }
        shares = {name: self.table[name].map(percent) for name in _SHARES}
        table = self.table.assign(treated=self.table["treated"].map(_joined), **shares)
        table = table.drop(columns=["n_treated", "effect", "windows"])
        return Summary(f"Test plan: {self.outcome}", facts, table, self.notes)

    def _summary(self) -> Summary:
        table = self.table.assign(treated=self.table["treated"].map(_joined))
        return replace(self.summary(), table=table, notes=(self.finding, *self.notes))

    def __repr__(self) -> str:
        return f"{wrapped(self.finding)}\n\n{self.summary()}"


def _joined(group: tuple[Label, ...]) -> str:
    return " + ".join(map(str, group))


def rank_groups(
    backtests: pd.DataFrame, recent: pd.Series, power: float, level: float
) -> tuple[pd.DataFrame, tuple[PowerCurve, ...]]:
    """Return `Plan.table` and its rows' held-out curves. `recent` has each unit's mean outcome."""
    rows, curves = [], []
    for (size, n_post), part in backtests.groupby([backtests["treated"].map(len), "n_post"]):
        groups = list(dict.fromkeys(part["treated"]))
        (early, early_half), (late, late_half) = (
            [side[name].to_numpy().reshape(len(groups), -1) for name in ("error", "half_width")]
            for _, side in part.groupby("held_out")
        )
        choosing = power_curves(early, early_half, level)
        judging = power_curves(late, late_half, level)
        curves += judging
        for k, group in enumerate(groups):
            lift, total = judging[k].lift(power), recent[recent.index.isin(group)].sum()
            rows.append(
                {
                    "treated": group,
                    "n_treated": size,
                    "n_post": n_post,
                    "lift": lift,
                    "effect": lift * total * n_post,
                    "false_alarms": np.mean(np.abs(late[k]) > late_half[k]),
                    "windows": late.shape[1],
                    "share": total / recent.abs().sum(),
                    "ranking_lift": choosing[k].lift(power),
                }
            )
    table = pd.DataFrame(rows).sort_values("ranking_lift", kind="stable")
    ordered = tuple(curves[i] for i in table.index)
    ranks = pd.Index(list(range(1, len(table) + 1)), name="rank")
    return WholeTable(table.set_axis(ranks)), ordered
