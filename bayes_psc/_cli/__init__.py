"""The `psc` command."""

from bayes_psc._cli.dispatch import main

__all__ = ["main"]
