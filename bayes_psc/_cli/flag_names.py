"""The parts that flags are declared with."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from bayes_psc._cli import values
from freq_psc._common.declared import declared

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


def declared_flags(keywords: type, **readers: Callable[[str], Any]) -> Flags:
    """Make a flag of each declared option. Its type says how to read it, unless `readers` do."""
    flags = {}
    for name, (kind, option) in declared(keywords).items():
        kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
        origins = {get_origin(one) for one in kinds}
        if not option.flag:
            continue
        if name in readers:
            flags[name] = flag(option.help, readers[name], option.metavar)
        elif option.metavar is None and origins & {Sequence, tuple}:
            flags[name] = names(option.help)
        elif option.metavar is None and Literal in origins:
            literals = (one for one in kinds if get_origin(one) is Literal)
            flags[name] = choice(option.help, *(text for one in literals for text in get_args(one)))
        elif kind is bool:
            flags[name] = switch(option.help)
        else:
            number = kinds[0] if kinds[0] in (int, float) and str not in kinds else str
            flags[name] = flag(option.help, number, option.metavar or "N")
    return flags


def pick(given: Arguments, names: Iterable[str]) -> Arguments:
    return {name: given[name] for name in names if name in given}
