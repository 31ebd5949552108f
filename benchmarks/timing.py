"""Timing helpers. This imports none of the libraries under test."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a task takes, and its value."""
    began = time.perf_counter()
    value = task()
    return time.perf_counter() - began, value


def median_time(task: Callable[[], Any], repeats: int) -> float:
    """Return a task's median seconds."""
    return statistics.median(timed(task)[0] for _ in range(repeats))
