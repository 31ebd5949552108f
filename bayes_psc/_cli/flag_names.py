"""The parts that flags are declared with."""

import argparse
from collections.abc import Iterable
from typing import Any

from bayes_psc._cli import values

Arguments = dict[str, Any]
Flags = dict[str, dict[str, Any]]


def flag(help: str, type: Any = str, metavar: str | None = None, **more: Any) -> dict[str, Any]:
    return {"help": help, "type": type, "metavar": metavar, **more}


def names(help: str) -> dict[str, Any]:
    return flag(help, values.names, "A,B", action="extend")


def choice(help: str, *choices: str) -> dict[str, Any]:
    return {"help": help, "choices": choices}


def switch(help: str) -> dict[str, Any]:
    return {"help": help, "action": argparse.BooleanOptionalAction}


def pick(given: Arguments, names: Iterable[str]) -> Arguments:
    return {name: given[name] for name in names if name in given}
