"""From the text of a flag to the value of a Python option."""

import csv
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

from bayes_psc._priors import families
from freq_psc import Decay, PanelError, Plateau, Polynomial, Seasonal, Sieve, Spline

PRIORS = {
    "normal": families.Normal,
    "flat": families.Flat,
    "sum-to-one": families.SumToOne,
    "dirichlet": families.Dirichlet,
    "horseshoe": families.Horseshoe,
    "random-walk": families.RandomWalk,
}
TRENDS = {
    "polynomial": Polynomial,
    "spline": Spline,
    "seasonal": Seasonal,
    "decay": Decay,
    "plateau": Plateau,
}
BRIDGES = {"series": Sieve}


def names(text: str) -> list[str]:
    """Split at commas. A name with a comma of its own goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name]


def numbers(text: str) -> list[Any]:
    """Read numbers between commas, keeping whole ones whole. "3%" is 0.03."""
    values = [_number(part) for part in text.split(",") if part]
    return [int(value) if value.is_integer() else value for value in values]


def _number(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def prior(text: str) -> Any:
    """Read one prior, or one for each named term: "start=normal:5,2,change=normal:0,1"."""
    one = built(PRIORS, plain=False)
    if "=" not in text:
        return one(text)
    pairs = [part.rpartition("=") for part in re.split(r",(?=[^,]*=)", text)]
    return {name.strip(): one(given.strip()) for name, _, given in pairs}


def components(text: str) -> int | str | None:
    return {"auto": "auto", "none": None}[text] if text in ("auto", "none") else int(text)


def ridge(text: str) -> float | str:
    return text if text == "cv" else float(text)


def built(kinds: dict[str, Any], plain: bool) -> Callable[[str], Any]:
    """Read "name:1,2" as ``kinds[name](1, 2)``. With `plain`, a bare name stays text."""

    def option(text: str) -> Any:
        name, colon, arguments = text.partition(":")
        if plain and not colon:
            if kinds.get(name) in (Decay, Plateau):
                raise ArgumentTypeError(f"{name} needs a half-life in periods, such as {name}:8")
            return text
        if name not in kinds:
            raise ArgumentTypeError(f"{name!r} is not one of {', '.join(kinds)}")
        try:
            return kinds[name](*numbers(arguments))
        except TypeError:
            raise ArgumentTypeError(f"{text!r} has the wrong number of values") from None
        except PanelError as error:
            raise ArgumentTypeError(str(error)) from None

    return option
