"""Series that would break a fit: constants and copies."""

from collections.abc import Sequence

import numpy as np

from freq_psc._errors import DataWarning, PanelError, listing, warn
from freq_psc._types import Array, Label

NEARLY_CONSTANT = 1e-7  # the range, as a share of the largest absolute value
SAME_SERIES = 1e-10  # the largest difference, likewise


def screen(pre: Array, labels: Sequence[Label], n_donors: int) -> None:
    """Refuse or flag constant and duplicated series.

    Parameters
    ----------
    pre : ndarray, shape (pre periods, series)
        The treated unit, then the donors, then the proxies.
    """
    role = ["treated unit"] + ["donor"] * n_donors + ["proxy"] * (len(labels) - n_donors - 1)
    names = [f"{kind} {listing([label])}" for kind, label in zip(role, labels, strict=True)]
    size = np.abs(pre).max(axis=0)
    constant = np.ptp(pre, axis=0) <= NEARLY_CONSTANT * size
    for j in np.flatnonzero(constant):
        message = f"The {names[j]} is constant, or nearly so, before the start"
        if j == 0:
            raise PanelError(f"{message}, so there is nothing to match. Check the outcome column.")
        warn(f"{message}, so it can act only as an intercept. Leave it out.", DataWarning)

    # Copies are neighbours when sorted by any fixed mix of their values.
    order = np.argsort(np.sqrt(np.arange(2, len(pre) + 2)) @ pre, kind="stable")
    order = order[~constant[order]]
    same = np.abs(np.diff(pre[:, order], axis=1)).max(axis=0) <= SAME_SERIES * size[order[1:]]
    for k in np.flatnonzero(same):
        i, j = sorted(order[k : k + 2])
        message = f"The {names[j]} duplicates the {names[i]} before the start"
        if role[i] != role[j]:
            raise PanelError(f"{message}, so they share their noise. Leave one of them out.")
        warn(f"{message}, so it adds nothing. Leave one of them out.", DataWarning)
