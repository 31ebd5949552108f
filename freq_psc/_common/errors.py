"""Errors, warnings and the small argument checks that raise them."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_ROOT = os.path.abspath(os.path.join(__file__, *[os.pardir] * 3))
_PACKAGES = tuple(os.path.join(_ROOT, name) + os.sep for name in ("freq_psc", "bayes_psc"))
_collector: ContextVar[list["PSCWarning"] | None] = ContextVar("collector", default=None)


class PanelError(ValueError):
    """The data or options cannot be used. The message names the cause and a remedy."""


class ConvergenceError(PanelError):
    """A nonlinear fit found no solution that passes the convergence check."""


class PSCWarning(UserWarning):
    """Base class of every warning from this library."""


class DataWarning(PSCWarning):
    """A series is usable but suspect, such as a constant or a duplicate."""


class IdentificationWarning(PSCWarning):
    """The data do not pin down the weights or the effect."""


class ShortPanelWarning(PSCWarning):
    """There are too few periods for the requested inference."""


class DiagnosticWarning(PSCWarning):
    """A diagnostic found a sign that an assumption fails."""


class ConvergenceWarning(PSCWarning):
    """A sampler or optimiser gave a result that may be unreliable."""


def warn(message: str, category: type[PSCWarning]) -> None:
    """Warn at the caller's own line, or hand the warning to `collect_warnings`."""
    collector = _collector.get()
    if collector is not None:
        collector.append(category(message))
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[PSCWarning]]:
    """Gather this library's warnings in a list instead of raising them. Thread-safe."""
    caught: list[PSCWarning] = []
    token = _collector.set(caught)
    try:
        yield caught
    finally:
        _collector.reset(token)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join labels for a message, cutting a long list short."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    extra = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + extra


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest known name, or lists some."""
    by_text = {str(label).casefold(): label for label in known}
    near = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {listing([by_text[near[0]]])}?"
    return f"The choices are {listing(by_text.values(), 10)}."


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise PanelError(f"{name}={value!r} is not known. Use one of {listing(choices, 12)}.")


def check_count(name: str, value: Any, least: int = 0) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise PanelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: Any) -> None:
    """Refuse a probability outside (0, 1)."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise PanelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_names(given: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse an unknown keyword argument, as Python would, and offer the nearest."""
    for name in given:
        if name not in known:
            raise TypeError(f"{name!r} is not {what}. {suggestion(name, known)}")
