"""Progress bars for work inside a fit, which appear only once it has taken a while."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_DELAY = 1.5  # seconds
_shown: ContextVar[bool] = ContextVar("shown", default=True)
Item = TypeVar("Item")


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Allow or forbid the bars of `progress`."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def progress(items: Collection[Item], label: str) -> Iterable[Item]:
    """Iterate, with a bar on standard error if that takes long."""
    if not _shown.get():
        return items
    from tqdm import tqdm

    return tqdm(items, label, delay=_DELAY, leave=False)
