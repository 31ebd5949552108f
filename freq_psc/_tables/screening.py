"""Now in `degenerate`."""

from freq_psc._tables.degenerate import *  # noqa: F403
