"""A test's result in the forms that pymc-marketing and Meridian calibrate on. Neither is imported.

The forms are those of pymc-marketing 1.3 and Meridian 2.1.
"""

import math
import numbers
from collections.abc import Mapping

import pandas as pd

from freq_psc import DiagnosticWarning, PanelError
from freq_psc._common.errors import check_choice, listing, warn
from freq_psc._common.types import Label

_DAY = pd.Timedelta(days=1)


def lift_test(
    table: pd.DataFrame,
    n_campaign: int,
    baseline: float | None,
    channel: str,
    periods: float,
    share: float,
    dims: Mapping[str, Label],
) -> pd.DataFrame:
    """See `Returns.to_pymc_marketing`. `baseline` is the spend a period without the test."""
    _check_channel(channel)
    if not isinstance(periods, numbers.Real) or not 0 < periods < math.inf:
        raise PanelError(f"periods must be a number above 0, such as 7, not {periods!r}.")
    if not isinstance(share, numbers.Real) or not 0 < share <= 1:
        raise PanelError(f"share must be above 0 and at most 1, such as 0.1, not {share!r}.")
    if baseline is not None and not (isinstance(baseline, numbers.Real) and baseline >= 0):
        raise PanelError(f"x must be a spend of at least 0, not {baseline!r}.")
    iroas, sd = table.loc["iroas", ["mean", "sd"]]
    _warn_if_negative(iroas)
    change = table.at["incremental_spend", "mean"] / n_campaign
    point = {
        "x": max(baseline or 0.0, -change),  # no curve is defined below a spend of zero
        "delta_x": change,
        "delta_y": iroas * change,
        "sigma": sd * abs(change),
    }
    if taken := [name for name in dims if name in point]:
        raise PanelError(f"{listing(taken)} comes from the test, and is no dimension of a model.")
    scaled = {name: float(value * periods / share) for name, value in point.items()}
    return pd.DataFrame([{"channel": channel, **dims, **scaled}])


def meridian(
    table: pd.DataFrame,
    time: pd.Index,
    campaign: slice,
    channel: str,
    kpi_type: str,
    total_spend: float,
) -> dict[str, object]:
    """See `Returns.to_meridian`. `campaign` is a slice of `time`."""
    _check_channel(channel)
    check_choice("kpi_type", kpi_type, ("revenue", "non-revenue"))
    if not isinstance(total_spend, numbers.Real) or not 0 < total_spend < math.inf:
        raise PanelError(f"total_spend must be a number above 0, not {total_spend!r}.")
    iroas, sd = table.loc["iroas", ["mean", "sd"]]
    _warn_if_negative(iroas)
    return {
        "channel_name": channel,
        "point_estimates": float(iroas),
        "standard_errors": float(sd),
        "experiment_kpi_types": kpi_type,
        "experiment_total_spends": float(total_spend),
        **_days(time, campaign),
    }


def _days(time: pd.Index, campaign: slice) -> dict[str, str]:
    """Return the campaign's first and last days. A date is taken for its period's first day."""
    first, last = time[campaign][[0, -1]]
    if isinstance(time, pd.PeriodIndex):
        first, last = first.start_time, last.end_time
    elif isinstance(time, pd.DatetimeIndex):
        days = time.tz_localize(None)
        step, last = (days[1:] - days[:-1]).min(), last.tz_localize(None)
        if step >= 28 * _DAY:
            step = pd.DateOffset(months=round(step / _DAY / 30.4))
        last = max(last, last + step - _DAY)
    else:
        return {}
    return {"experiment_start_dates": f"{first:%F}", "experiment_end_dates": f"{last:%F}"}


def _check_channel(channel: str) -> None:
    if not isinstance(channel, str) or not channel:
        raise PanelError(f"channel must be the channel's name in the mix model, not {channel!r}.")


def _warn_if_negative(iroas: float) -> None:
    if iroas < 0:
        warn(
            "The estimated return is negative, and a mix model's response to spend cannot be. It "
            "will pull the channel toward no effect, and some likelihoods refuse it.",
            DiagnosticWarning,
        )
