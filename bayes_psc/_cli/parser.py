"""From the table of subcommands to a parser and its help."""

import argparse
from collections.abc import Iterable
from typing import NoReturn

import freq_psc
from bayes_psc._cli.command import Command
from freq_psc import PanelError

_ABOUT = """\
Proximal synthetic control: the effect of an intervention on a treated unit,
from how untreated units (the controls) moved over the same periods."""
_ROLES = """\
Donors are the controls whose weighted sum stands in for the treated unit.
Proxies are other controls that follow the same underlying forces. They stay
out of the sum, and serve to find its weights without bias from the donors'
noise. If you do not know which is which, pass --donors all: every control
then takes both roles in turn."""
_EXAMPLE = """\
psc demo
psc report sales.csv --unit store --time week --outcome sales \\
    --treated Leeds --start 2024-03-04 --donors all"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PanelError(f"{message.rstrip('.')}. See {self.prog} --help.")


def build_parser(commands: Iterable[Command]) -> argparse.ArgumentParser:
    """Return the parser of `psc`."""
    parser = _Parser(
        prog="psc",
        description=_description(_ABOUT, _EXAMPLE),
        epilog="psc COMMAND --help lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=freq_psc.__version__)
    parsers = parser.add_subparsers(dest="command", required=True, title="commands")
    for command in commands:
        summary = f"{command.summary[0].upper()}{command.summary[1:]}."
        one = parsers.add_parser(
            command.name,
            help=command.summary,
            description=_description(summary, command.example),
            usage=f"psc {command.name}{' FILE' if command.file else ''} [options]",
            prog=f"psc {command.name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        _add_flags(one, command)
    return parser


def _description(summary: str, example: str) -> str:
    lines = "\n".join(f"  {line}" for line in example.splitlines())
    return f"{summary}\n\nexample:\n{lines}\n\n{_ROLES}"


def _add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    if command.file:
        parser.add_argument("file", metavar="FILE", help=command.file)
    for title, flags in command.groups.items():
        group = parser.add_argument_group(title)
        for name, settings in flags.items():
            spellings = ["--" + name.replace("_", "-")]
            if name == "output":
                spellings = ["-o", "--output", "--out"]
            group.add_argument(*spellings, dest=name, **settings)
