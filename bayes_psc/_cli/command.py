"""What a subcommand declares, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bayes_psc._cli.flag_names import Arguments, Flags
from freq_psc._display.summary import Summary


@dataclass(frozen=True)
class Output:
    """A command's result: `parts` for a reader, the finding first, and `fields` for JSON.

    A part is a paragraph or a summary. Printing wraps it. A summary's remedies are worded as flags,
    and it leaves out what a warning has said.
    """

    parts: Sequence[str | Summary]
    fields: Mapping[str, object]


@dataclass(frozen=True)
class Command:
    """One subcommand of `psc`. `COMMANDS` in dispatch.py lists them.

    Attributes
    ----------
    run : callable
        From the flags that were given to the output. The level and the output paths are checked
        before it, and `progressbar` is filled in. It writes the files that `save`, `plot` and
        `output` name. Its warnings are printed once each, after the text.
    groups : mapping
        The flags, under their headings in ``--help``.
    example : str
        Command lines for ``--help``, printed as they are.
    file : str or None
        What FILE may be, or None for a command that takes none.
    """

    name: str
    summary: str
    run: Callable[[Arguments], Output]
    groups: Mapping[str, Flags]
    example: str
    file: str | None = "the data: CSV, Excel, Parquet, Stata, SPSS, SAS, R or an archive"
