"""The differences between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1. Nothing loads early."""

import dataclasses
import inspect
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from freq_psc._common.errors import PanelError, PSCWarning, warn
from freq_psc._common.types import Array

if TYPE_CHECKING:
    from arviz import InferenceData
    from numba.core.ccallback import CFunc
    from nutpie.sample import CompiledModel
    from xarray import Dataset, DataTree

Container: TypeAlias = "InferenceData | DataTree"
_TESTED_NUTPIE = ("0.16.",)


@cache
def arviz() -> ModuleType:
    """Import ArviZ, without version 0's notice about version 1.

    That version notes the date in the user's cache folder, and fails if it cannot.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            with _cache_home(_temporary_folder().name):
                return import_module("arviz")


@contextmanager
def _cache_home(folder: str) -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    os.environ["XDG_CACHE_HOME"] = folder
    try:
        yield
    except OSError as error:
        raise PanelError(
            f"ArviZ cannot write to its cache folder ({error}). Set HOME to one that you can write."
        ) from error
    finally:
        del os.environ["XDG_CACHE_HOME"]
        os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


@cache
def _temporary_folder() -> TemporaryDirectory[str]:
    """Return a private folder that lasts as long as the process."""
    try:
        return TemporaryDirectory(prefix="bayes-psc-", ignore_cleanup_errors=True)
    except OSError as error:
        raise PanelError(
            "This fit needs a folder to write to, and neither the home folder nor a temporary one "
            f"allows it ({error}). Set HOME or TMPDIR to one that does."
        ) from error


@cache
def prepare_pymc() -> None:
    """Let PyMC load and compile where the home folder is read-only. Call this before its import."""
    if "pymc" not in sys.modules and metadata.version("arviz").startswith("0."):
        arviz()  # PyMC 5 imports it
    from pytensor import config

    try:
        for folder in (config.compiledir, config.base_compiledir):
            TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        # PyTensor offers no way to move these once it is imported, as it is by a user's own prior.
        for name in ("base_compiledir", "compiledir"):
            getattr(type(config), name).val = Path(_temporary_folder().name)
        warn(
            f"PyTensor cannot write to its folder ({error}), so a temporary one serves, and each "
            'process compiles again. To keep it, set PYTENSOR_FLAGS="base_compiledir=FOLDER".',
            PSCWarning,
        )


def _old_arviz() -> bool:
    return str(arviz().__version__).startswith("0.")


def container(groups: Mapping[str, "Dataset"]) -> Container:
    """Wrap xarray Datasets in ArviZ's own container: InferenceData or DataTree."""
    if _old_arviz():
        return arviz().InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups))


def hdi(values: Array, level: float) -> tuple[float, float]:
    """Return the highest-density interval of a vector of draws."""
    low, high = arviz().hdi(values, **{"hdi_prob" if _old_arviz() else "prob": level})
    return float(low), float(high)


def power_scaling(idata: Container, name: str, part: str) -> Array:
    """Return an array of a variable's sensitivity to the "prior" or the "likelihood"."""
    if _old_arviz():
        return arviz().psens(idata, component=part, var_names=[name]).values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # raised inside ArviZ
        return arviz().psense(idata, group=part, var_names=[name])[name].values


def jitter(size: int, seed: int) -> Array:
    """Return a point for a chain to start from, in whitened coordinates."""
    return np.random.default_rng(seed).uniform(-1, 1, size)


def nutpie_c_model(
    density: "CFunc", keep: "CFunc", numbers: Array, size: int
) -> "CompiledModel | None":
    """Wrap C functions as nutpie wraps those that it compiles from PyMC. The draws are named "x".

    That is several times faster than its public route, a Python callback, but rests on a private
    class and calling convention. So return None for a series of nutpie that has not been tested.
    """
    arviz()  # nutpie imports it
    import nutpie

    if not nutpie.__version__.startswith(_TESTED_NUTPIE):
        return None
    from nutpie.compile_pymc import CompiledPyMCModel

    parts = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel)) | {
        "compiled_logp_func": density,
        "compiled_expand_func": keep,
        "initial_point_func": partial(jitter, size),
        "user_data": numbers,
        "n_expanded": size,
        "shape_info": (["x"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"x": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**parts)


def low_rank_options() -> dict[str, str | bool]:
    """Return nutpie's arguments for a low-rank mass matrix."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def gradient_method() -> str:
    """Name the method by which a PyTensor Op gives its gradient."""
    from pytensor.graph.op import Op

    return "pullback" if hasattr(Op, "pullback") else "L_op"
