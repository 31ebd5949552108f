"""Running NUTS: by nutpie on a compiled density, or by PyMC itself."""

import threading
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_psc import _compat
from bayes_psc._sampling import compiling
from bayes_psc._sampling.target import Settings
from freq_psc import ConvergenceError
from freq_psc._common.errors import listing
from freq_psc._common.parallel import allowed_cores
from freq_psc._common.types import Array

if TYPE_CHECKING:
    from nutpie.sample import CompiledModel
    from pymc import Model
    from xarray import Dataset

Trace = tuple[dict[str, Array], dict[str, Array]]  # the draws and the statistics, by name
_STATS = ("diverging", "energy", "step_size", "n_steps")
_NOTICES = (  # about our own choices, and nothing that a user can act on
    "Numba will use object mode|.*faster on contiguous arrays|PyTensor could not link to a BLAS"
    "|QuadPotentialFullAdapt is an experimental"
)
_lock = threading.Lock()  # a compiled PyTensor function serves one caller at a time


def run_kernel(
    name: str, numbers: Array, size: int, settings: Settings, correlated: bool, progressbar: bool
) -> Trace | None:
    """Sample the density of a Numba kernel as "x", or return None where that cannot run."""
    for_nutpie = compiling.compile_kernel(name, numbers, size, progressbar)
    if for_nutpie is None:
        return None
    compiled, threads = for_nutpie
    cores = min(settings.chains, allowed_cores()) if threads else 1
    return _checked(_run_nutpie(compiled, settings, cores, correlated, progressbar), settings)


def run_model(
    model: "Model", names: list[str], settings: Settings, correlated: bool, progressbar: bool
) -> Trace:
    """Sample a PyMC model, on one core. `correlated` adapts a mass matrix with correlations."""
    from bayes_psc._sampling.density import check_model

    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOTICES)
        for_nutpie = None
        if settings.sampler == "nuts":
            for_nutpie = compiling.compile_model(model, names, progressbar)
        try:
            if for_nutpie is None:
                draws, stats = _run_pymc(model, names, settings, correlated, progressbar)
            else:
                compiled, density = for_nutpie
                points, stats = _run_nutpie(compiled, settings, 1, correlated, progressbar)
                draws = density.variables(points["x"])
        except Exception:
            check_model(model)
            raise
    return _checked((draws, stats), settings)


def _arrays(trace: "Mapping[str, Dataset]", names: list[str]) -> Trace:
    posterior, stats = trace["posterior"], trace["sample_stats"]
    return (
        {name: np.asarray(posterior[name].values, dtype=float) for name in names},
        {name: np.asarray(stats[name].values) for name in _STATS if name in stats},
    )


def _checked(trace: Trace, settings: Settings) -> Trace:
    draws, _ = trace
    if any(x.shape[:2] != (settings.chains, settings.draws) for x in draws.values()):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    if bad := [name.removeprefix("fast_") for name, x in draws.items() if np.isnan(x).any()]:
        raise ConvergenceError(
            f"NUTS drew NaN for {listing(bad)}. Check that your own priors, bridge and added terms "
            "are defined wherever the priors allow, or tighten the priors."
        )
    return trace


def _options(settings: Settings) -> dict[str, float]:
    return {name: getattr(settings, name) for name in ("draws", "tune", "chains", "target_accept")}


def _seed(settings: Settings) -> int:
    return int(np.random.default_rng(settings.seed).integers(1, 2**30))


def _run_nutpie(
    compiled: "CompiledModel", settings: Settings, cores: int, correlated: bool, progressbar: bool
) -> Trace:
    import nutpie

    # Leave nutpie's `mindepth` alone: it makes the chain irreversible, which biases the draws.
    sampler = nutpie.sample(
        compiled,
        **_options(settings),
        **(_compat.low_rank_options() if correlated else {}),
        cores=cores,
        seed=_seed(settings),
        save_warmup=False,
        progress_bar=progressbar,
        blocking=False,  # a blocking call would swallow an interrupt
    )
    try:
        return _arrays(sampler.wait(), ["x"])
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise ConvergenceError(
            f"NUTS could not sample this model ({error!s:.200}). Check that the priors allow "
            "values near the GMM estimate."
        ) from error


def _run_pymc(
    model: "Model", names: list[str], settings: Settings, correlated: bool, progressbar: bool
) -> Trace:
    import pymc as pm

    compiling.announce(progressbar, "Compiling the model. It can take a minute.")
    trace = pm.sample(
        **_options(settings),
        model=model,
        var_names=[*dict.fromkeys([*names, *(rv.name for rv in model.free_RVs)])],
        nuts_sampler="pymc",
        init="jitter+adapt_full" if correlated else "jitter+adapt_diag",
        cores=1,
        random_seed=_seed(settings),
        progressbar=progressbar,
        compute_convergence_checks=False,
    )
    return _arrays(trace, names)
