"""Draws as xarray Datasets with named coordinates, in ArviZ's groups."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayes_psc._labels import Axes, coordinates, dimension
from bayes_psc._results.record import Record
from freq_psc._common.types import Array

if TYPE_CHECKING:
    from xarray import Dataset


def dataset(
    variables: Mapping[str, Array],
    coords: Mapping[str, ArrayLike],
    dimensions: Mapping[str, Axes] | None = None,
) -> "Dataset":
    """Label arrays that start with (chains, draws). The Dataset holds copies.

    `dimensions` are those that a user gave their own variables.
    """
    import xarray as xr

    given = dimensions or {}
    labels = {dim: x for one in given.values() for dim, x in one.items() if x is not None}
    coords = {**labels, **coords}

    def axes(name: str, count: int) -> Sequence[str]:
        if name in given:
            return list(given[name])
        if count == 1 and dimension(name) in coords:
            return [dimension(name)]
        return [f"{name}_dim_{k}" for k in range(count)]

    labelled = {
        name: (("chain", "draw", *axes(name, values.ndim - 2)), values.copy())
        for name, values in variables.items()
    }
    sizes = {d: n for dims, x in labelled.values() for d, n in zip(dims, x.shape, strict=True)}
    return xr.Dataset(labelled, {dim: coords.get(dim, np.arange(n)) for dim, n in sizes.items()})


def groups(record: Record) -> dict[str, "Dataset"]:
    """Return ArviZ's groups. Thinned paths go under "predictions".

    The quasi-likelihood has one value a draw. In "log_likelihood", LOO would take that for one
    observation and rank models by it, so it has a group of its own.
    """
    import xarray as xr

    coords = coordinates(record.panel, record.labels)
    paths, prior = dict(record.paths or {}), dict(record.prior or {})
    variables = {
        "posterior": record.draws,
        "posterior_predictive": _outcome(paths),
        "sample_stats": record.stats,
        "prior_predictive": _outcome(prior),
        "log_prior": {"priors": record.densities["log_prior"]},
        "quasi_likelihood": {"proxy_moments": record.densities["log_likelihood"]},
    }
    if "predicted" in prior:
        variables["prior_predictive"]["predicted"] = prior.pop("predicted")
    if paths and paths["effect"].shape[:2] == record.draws["att"].shape:
        variables["posterior_predictive"]["predicted"] = paths.pop("predicted")
        variables["posterior"] = record.draws | paths
    else:
        variables["predictions"] = paths
    variables["prior"] = prior
    by_name = {
        name: dataset(arrays, coords, record.dimensions)
        for name, arrays in variables.items()
        if arrays
    }
    observed = xr.Dataset({"outcome": ("time", record.panel.y.copy())}, {"time": coords["time"]})
    return by_name | {"observed_data": observed}


def _outcome(paths: Mapping[str, Array]) -> dict[str, Array]:
    """Replicate the observed outcome: the untreated one with its noise, plus the effect."""
    if "predicted" not in paths or "effect" not in paths:
        return {}
    outcome = paths["predicted"].copy()
    outcome[..., -paths["effect"].shape[-1] :] += paths["effect"]
    return {"outcome": outcome}


def marginal_variables(record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Return `Record.marginals` as a file's variables, each with its dimensions."""
    return {
        f"marginal_{name}": (("probability_mean_sd", f"{name}_row", f"{name}_component"), array)
        for name, array in record.marginals.items()
    }


def saved_marginals(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Undo `marginal_variables`. A file of an earlier release has none."""
    return {
        name.removeprefix("marginal_"): array
        for name, array in variables.items()
        if name.startswith("marginal_")
    }
