"""``python -m bayes_psc`` is the `psc` command."""

from bayes_psc._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
