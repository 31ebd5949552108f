"""The `psc` command."""

from bayes_psc._cli.run import main

__all__ = ["main"]
