"""Turning a density into what nutpie samples, and saying when that takes a while."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from bayes_psc import _compat
from freq_psc import PSCWarning
from freq_psc._common.errors import warn
from freq_psc._common.types import Array

if TYPE_CHECKING:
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


def compile_kernel(numbers: Array, size: int, progressbar: bool) -> "CompiledModel | None":
    """Return `kernel.py` on these numbers, or None where this nutpie or Numba cannot take it."""
    text = "Compiling the sampler. Later fits will find it on disk."
    try:
        from bayes_psc._sampling import kernel

        with _kernel_lock, _announcing(progressbar, text):
            density, keep = kernel.callbacks()
        return _compat.nutpie_model(density, keep, numbers, size)
    except (ImportError, AttributeError, TypeError):
        return None


def compile_model(
    model: "Model", names: list[str], progressbar: bool
) -> "tuple[CompiledModel, Density] | None":
    """Return the model for nutpie, whose draws are named "x", and the density that reads those.

    Warn and return None where the model is sound, but nutpie or Numba cannot run.
    """
    from bayes_psc._sampling.density import Density, check_model

    text = "Compiling the model. It takes about a minute, or seconds once it is on disk."
    culprit = "nutpie cannot run here"
    try:
        _compat.arviz()  # nutpie imports it
        from nutpie.compiled_pyfunc import from_pyfunc

        culprit = "Numba cannot compile this model"
        with _announcing(progressbar, text):
            density = Density.of(model, names)
    except Exception as error:
        check_model(model)
        warn(
            f"{culprit} ({error!r:.200}), so PyMC's slower NUTS is used. Pass "
            'sampler="pymc" to choose it outright.',
            PSCWarning,
        )
        return None
    size = len(density.start)
    compiled = from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *_: lambda point: {"x": np.array(point)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["x"],
        make_initial_point_fn=density.jittered,
    )
    return compiled, density
