"""Priors and their numbers, read for each donor or term."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_psc._priors.families import Dirichlet, Normal, Numbers
from freq_psc import PanelError
from freq_psc._common.errors import listing
from freq_psc._common.labels import find_labels
from freq_psc._common.types import Array, Label

Entry = TypeVar("Entry")


def restricted_to(prior: object, given: list[Label], serving: list[Label]) -> object:
    """Read a prior against all of the user's donors, and keep the entries of those that serve."""

    def cut(entries: Any, name: str, default: object) -> list[Any]:
        by_label = dict(zip(given, entries_for(entries, given, name, default), strict=True))
        return [by_label[label] for label in serving]

    if len(given) == len(serving):
        return prior
    if isinstance(prior, Mapping | list | tuple):
        return cut(prior, "weights", None)
    if not isinstance(prior, Normal | Dirichlet):
        return prior
    parts = {
        name: zip(serving, cut(part, name, None), strict=True)
        for name, part in vars(prior).items()
        if isinstance(part, Mapping) or np.ndim(part)
    }
    kept = {name: {k: v for k, v in pairs if v is not None} for name, pairs in parts.items()}
    return type(prior)(**vars(prior) | kept)


def prior_z_scores(prior: object, donors: list[Label]) -> Array:
    """Return each donor's normal prior mean in standard deviations: zero if it has none."""
    if isinstance(prior, Mapping | list | tuple):
        each = zip(entries_for(prior, donors, "weights", None), donors, strict=True)
        return np.concatenate([prior_z_scores(one, [donor]) for one, donor in each])
    if not isinstance(prior, Normal):
        return np.zeros(len(donors))
    return numbers_for(prior.mu, donors, "mu", 0.0) / numbers_for(
        prior.sigma, donors, "sigma", np.inf
    )


def entries_for(
    given: "Mapping[Label, Entry] | Sequence[Entry] | pd.Series",
    labels: list[Label],
    name: str,
    default: Entry,
) -> list[Entry]:
    """Return an entry for each label, from a mapping by label or a sequence in order."""
    if isinstance(given, Mapping | pd.Series):
        keys, values = [key for key, _ in given.items()], [value for _, value in given.items()]
        by_label = dict(zip(find_labels(keys, labels, "term"), values, strict=True))
        return [by_label.get(label, default) for label in labels]
    if len(given) != len(labels):
        raise PanelError(
            f"The prior's {name} has {len(given)} entries, but needs {len(labels)}: one for each "
            f"of {listing(labels)}."
        )
    return list(given)


def numbers_for(
    given: "Numbers | None", labels: list[Label], name: str, default: Array | float
) -> Array:
    """Return a number for each label, from one number, a mapping or a sequence."""
    if isinstance(given, Mapping) or np.asarray(given).ndim:
        given = entries_for(given, labels, name, np.nan)
    values = np.broadcast_to(np.array(given, dtype=float), len(labels))
    return np.where(np.isnan(values), default, values)
