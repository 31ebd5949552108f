"""What can be read off a posterior's draws alone."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_psc._results.record import Record
from bayes_psc._results.tables import (
    ParameterTable,
    bounds,
    convergence_table,
    interval_table,
    relative_row,
)
from freq_psc import Panel, PanelError
from freq_psc._common.types import Array
from freq_psc._display.rounding import level_text
from freq_psc._display.summary import WholeTable
from freq_psc.seam import Period, parameter_names, post_weights, post_window


class Quantities:
    """The base class of `Posterior`."""

    _record: Record

    @property
    def _paths(self) -> dict[str, Array]:
        raise NotImplementedError

    @property
    def panel(self) -> Panel:
        return self._record.panel

    @property
    def att(self) -> float:
        """The posterior mean of the average effect over the post periods."""
        return float(self._record.draws["att"].mean())

    @property
    def att_se(self) -> float:
        """The posterior standard deviation of `att`."""
        return float(self._record.draws["att"].std(ddof=1))

    def interval(self, level: float = 0.95, kind: str = "eti") -> tuple[float, float]:
        """Return the interval for `att`.

        Parameters
        ----------
        level : float
            Its probability.
        kind : {"eti", "hdi"}
            Equal-tailed or highest-density.

        Returns
        -------
        tuple of float
            The lower and upper ends.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.interval(0.5)[0] > post.interval(0.95)[0]
        True
        """
        low, high = bounds(self._record.draws["att"].reshape(-1, 1), level, kind)[:, 0]
        return float(low), float(high)

    @property
    def prob_positive(self) -> float:
        """P(att > 0)."""
        return float(np.mean(self._record.draws["att"] > 0))

    def rope(self, low: float, high: float) -> pd.Series:
        """Return the probability of `att` below, inside and above a region of equivalence.

        Parameters
        ----------
        low, high : float
            The region's ends, in the outcome's units.

        Returns
        -------
        Series
            By "below", "inside" and "above".

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.rope(-0.5, 0.5).idxmax()
        'above'
        """
        if not low < high:
            raise PanelError(f"The region needs low < high, not ({low}, {high}).")
        att = self._record.draws["att"]
        shares = {"below": att < low, "inside": (low <= att) & (att <= high), "above": att > high}
        return pd.Series({name: mask.mean() for name, mask in shares.items()}, name="probability")

    @property
    def weights(self) -> pd.Series:
        """The posterior mean weights."""
        return self._block_table("weights", 0.95)["mean"].rename("weights")

    @property
    def trend(self) -> pd.Series:
        """The posterior mean of the trend's terms."""
        return self._block_table("trend", 0.95)["mean"].rename("trend")

    @property
    def counterfactual(self) -> pd.Series:
        """The posterior mean of the synthetic control."""
        mean = self._paths["counterfactual"].mean(axis=(0, 1))
        return pd.Series(mean, self.panel.time, name="counterfactual")

    @property
    def relative_effect(self) -> float:
        """`att` over the mean counterfactual, as `effects` gives it. NaN where undefined."""
        return float(self.effects().at["relative", "mean"])

    def summary(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return `att` and each parameter, with ArviZ's MCSE, ESS and R-hat.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            Printed, it also says which model of the noise served.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> list(post.summary().columns[:4])
        ['mean', 'sd', 'lower', 'upper']
        """
        table = interval_table(self._stacked, self._names, level, kind)
        shown = ParameterTable(table.join(convergence_table(self._stacked, self._names)))
        shape = "equal-tailed" if kind == "eti" else "highest-density"
        shown.caption = (
            f"Intervals: {level_text(level)}, {shape}. Noise: {self._record.facts['Noise']}."
        )
        return shown

    def effects(
        self,
        level: float = 0.95,
        kind: str = "eti",
        *,
        begin: Period | None = None,
        end: Period | None = None,
    ) -> pd.DataFrame:
        """Return the average, cumulative and relative effect, each a mean effect.

        Parameters
        ----------
        level, kind
            As in `interval`.
        begin, end : period, optional
            The first and last post periods to cover. By default, all. Under ``trend="auto"`` a
            part follows the observed gap, whatever its shape. A trend that you named gives it.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `upper` and `meaning`. The relative effect is the average over
            the size of the mean counterfactual, so it has the effect's sign. It is NaN, and its
            `meaning` says why, where the counterfactual crosses zero.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.datasets.california(), sampler="exact", seed=1)
        >>> late = post.effects(begin=1995)
        >>> bool(late.at["average", "mean"] < post.att)
        True
        """
        panel, record = self.panel, self._record
        window = post_window(panel, begin, end)
        weights = post_weights(panel, record.options, np.ones((1, 1)))[panel.n_pre :][window]
        observed = panel.y[panel.n_pre :][window]
        if len(observed) == panel.n_post:
            average, total = record.draws["att"].ravel(), record.draws["cumulative"].ravel()
        else:
            weights = weights if weights.any() else np.ones(len(weights))
            paths = self._period_effects[..., window].reshape(-1, len(weights))
            average, total = np.average(paths, axis=1, weights=weights), paths.sum(axis=1)
        table = interval_table(np.c_[average, total], ["average", "cumulative"], level, kind)
        table["meaning"] = ["mean effect", "sum of mean effects"]
        fitted = self._paths["counterfactual"][..., panel.n_pre :][..., window].mean(axis=(0, 1))
        table.loc["relative"] = relative_row(average, observed, weights, fitted, level, kind)
        return WholeTable(table)

    def effect_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the mean effect in each post period.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            By post period: `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.effect_path().shape
        (50, 4)
        """
        return interval_table(self._paths["effect"], self._post_time, level, kind)

    def cumulative_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the running sum of the mean effect.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            By post period: `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> round(float(post.cumulative_path()["mean"].iloc[-1]) / post.att)
        50
        """
        return interval_table(self._paths["effect"].cumsum(axis=-1), self._post_time, level, kind)

    def counterfactual_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the synthetic control by period, with the `observed` outcome.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            `lower` and `upper` bound its mean. `predicted_lower` and `predicted_upper` bound the
            untreated outcome itself, noise included.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> len(post.counterfactual_path())
        100
        """
        table = interval_table(self._paths["counterfactual"], self.panel.time, level, kind)
        low, high = bounds(self._paths["predicted"].reshape(-1, len(table)), level, kind)
        return table.assign(predicted_lower=low, predicted_upper=high, observed=self.panel.y)

    @property
    def _period_effects(self) -> Array:
        """Draws of each post period's effect, under no shape but one that the user named."""
        if self._automatic_trend:
            return (self.panel.y - self._paths["predicted"])[..., self.panel.n_pre :]
        return self._paths["effect"]

    @property
    def _automatic_trend(self) -> bool:
        trend = self._record.options.trend
        return isinstance(trend, str) and trend == "auto"

    @property
    def _post_time(self) -> pd.Index:
        return self.panel.time[self.panel.n_pre :]

    @cached_property
    def _names(self) -> list[str]:
        return ["att", *parameter_names(self._record.labels)]

    @property
    def _stacked(self) -> Array:
        """`att` and theta, shape (chains, draws, 1 + parameters)."""
        draws = self._record.draws
        names = ["att", *(block for block in self._record.labels if block in draws)]
        return np.dstack([draws[name] for name in names])

    def _block_table(self, block: str, level: float) -> pd.DataFrame:
        index = pd.Index(self._record.labels[block], name="donor" if block == "weights" else "term")
        return interval_table(self._record.draws[block], index, level)
