"""Gaps before the start, from fits whose start is moved earlier so that they never saw them.

References
----------
Abadie (2021), "Using synthetic controls: feasibility, data requirements, and methodological
aspects", section 7, on backdating.
"""

from dataclasses import replace

import numpy as np

from freq_psc._common.errors import PanelError
from freq_psc._display.rounding import counted
from freq_psc._display.view import period_text
from freq_psc._many.unit_errors import Gaps, UnitEstimate, average_gap, period_gaps, since_start
from freq_psc._methods.registry import estimate
from freq_psc._model.options import Options
from freq_psc._panel.panel import Panel, build_panel

# A forecast's error grows with its horizon, so one long forecast hides an effect that begins just
# before the start. Fits that hold out only so many periods show one that is up to four periods
# early at a horizon of one or two.
SHORT_HOLDOUTS = (2, 4)
_FEWEST_KEPT = 3  # pre periods that a fit needs: for the level, one moment and the noise


def backdated_gaps(panel: Panel, options: Options, before: int, most: int) -> tuple[Gaps, Gaps]:
    """Refit without the last pre periods. Return their gaps, and their mean at the point -`most`.

    Up to `most` are held out, all within `before` periods of the start. At least a third of the
    pre periods are kept to fit on. Where the fit fails, fewer are held out.
    """
    points, n_pre = since_start(panel)[: panel.n_pre], panel.n_pre
    if points[-1] < -before:
        raise PanelError(_why_none_is_near(panel, -int(points[-1]), before))
    kept = max(_FEWEST_KEPT, -(-n_pre // 3))
    held = min(int(np.sum(points >= -before)), n_pre - kept, most)
    options = replace(options, trend="constant", period_weights=None)
    reason = PanelError(f"It has {n_pre} pre periods, which is too few to hold any out.")
    while held > 0:
        first, last = panel.time[n_pre - held], panel.time[n_pre - 1]
        roles = replace(panel._roles, start=first, end=last, anticipation=0, washout=0)
        try:
            fitted = estimate(build_panel(panel._source, roles), options)
            rows = fitted.panel._window.rows[fitted.panel.n_pre :]
            mean = average_gap(UnitEstimate(fitted, fitted.att, fitted.theta[fitted.form.trend]))
            path = period_gaps(fitted, since_start(panel, rows))
            return path, replace(mean, points=np.array([-most]))
        except PanelError as error:
            held, reason = held // 2, error
    raise reason


def _why_none_is_near(panel: Panel, distance: int, before: int) -> str:
    roles = panel._roles
    if roles.anticipation >= before:
        cause = f"are left out by anticipation={roles.anticipation}"
    else:
        cause = "are absent from its data" + " or left out by skip=" * bool(roles.skip)
    return (
        f"The rows for the {counted(before, 'period')} just before its start {cause}. Its last "
        f"pre period is {period_text(panel.time[panel.n_pre - 1])}, so pass before={distance} or "
        "more."
    )
