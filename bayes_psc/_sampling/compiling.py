"""Turning a density into what nutpie samples, and saying when that takes a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import c_double
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from bayes_psc import _compat
from freq_psc import PSCWarning
from freq_psc._common.errors import warn
from freq_psc._common.types import Array

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
    from nutpie.sample import CompiledModel
    from pymc import Model

    from bayes_psc._sampling.density import Density

_kernel_lock = threading.Lock()


def announce(progressbar: bool, text: str) -> None:
    if progressbar:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def _announcing(progressbar: bool, text: str) -> Iterator[None]:
    """Say this once if Numba starts to compile, which it does only where its cache lacks a part."""
    from numba.core import event

    class Announcer(event.Listener):
        shown = progressbar

        def on_start(self, event: object) -> None:
            announce(self.shown, text)
            self.shown = False

        def on_end(self, event: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def compile_kernel(
    name: str, numbers: Array, size: int, progressbar: bool
) -> "tuple[CompiledModel, bool] | None":
    """Return a kernel of this folder on these numbers, and whether threads can share its chains.

    Return None where nutpie or Numba cannot run.
    """
    text = "Compiling the sampler. Later fits will find it on disk."
    try:
        with _kernel_lock, _announcing(progressbar, text):
            density, keep = callbacks(name)
        if model := _compat.nutpie_c_model(density, keep, numbers, size):
            return model, True
        evaluate = partial(evaluate_kernel, density, numbers)
        return _python_model(evaluate, size, partial(_compat.jitter, size)), False
    except (ImportError, AttributeError, TypeError):
        return None


def callbacks(name: str) -> "tuple[CFunc, CFunc]":
    """Return nutpie's two C functions for "kernel" or "collapsed_kernel"."""
    from numba.core.types import CPointer, double, int64, uint64, voidptr

    from bayes_psc._sampling.kernel import keep
    from bayes_psc._sampling.numba_cache import compiled

    array, kernel = CPointer(double), import_module(f"{__package__}.{name}")
    return (
        compiled(kernel.density, int64(uint64, array, array, array, voidptr)),
        compiled(keep, int64(uint64, uint64, array, array, voidptr)),
    )


def evaluate_kernel(density: "CFunc", numbers: Array, point: Array) -> tuple[float, Array]:
    """Call a kernel from Python, for its log density and gradient."""
    arrays = np.array(point, dtype=float), np.empty(len(point)), np.empty(1)
    pointers = [c_double.from_buffer(array.data) for array in arrays]
    failed = density.ctypes(len(point), *pointers, numbers.ctypes.data)
    return -np.inf if failed else float(arrays[2][0]), arrays[1]


def _python_model(
    density: Callable[[Array], tuple[float, Array]], size: int, start: Callable[[int], Array]
) -> "CompiledModel":
    """Give nutpie a density by its public route. The draws are named "x"."""
    _compat.arviz()  # nutpie imports it
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *_: lambda point: {"x": np.array(point)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["x"],
        make_initial_point_fn=start,
    )


def compile_model(
    model: "Model", names: list[str], progressbar: bool
) -> "tuple[CompiledModel, Density] | None":
    """Return the model for nutpie, whose draws are named "x", and the density that reads those.

    Warn and return None where the model is sound, but nutpie or Numba cannot run.
    """
    from bayes_psc._sampling.density import check_model

    text = "Compiling the model. It takes about a minute, or seconds once it is on disk."
    culprit = "nutpie cannot run here"
    try:
        _compat.arviz()  # nutpie imports it
        import_module("nutpie.compiled_pyfunc")
        culprit = "Numba cannot compile this model"
        with _announcing(progressbar, text):
            density = _density(model, names)
    except Exception as error:
        check_model(model)
        warn(
            f"{culprit} ({error!r:.200}), so PyMC's slower NUTS is used. Pass "
            'sampler="pymc" to choose it outright.',
            PSCWarning,
        )
        return None
    return _python_model(density, len(density.start), density.jittered), density


def _density(model: "Model", names: list[str]) -> "Density":
    """Compile the model, and again if a damaged file in PyTensor's cache was in the way."""
    from pytensor import config

    from bayes_psc._sampling.density import Density
    from bayes_psc._sampling.numba_cache import remove_damaged

    try:
        return Density.of(model, names)
    except Exception:
        if not remove_damaged(config.base_compiledir / "numba"):
            raise
    return Density.of(model, names)
