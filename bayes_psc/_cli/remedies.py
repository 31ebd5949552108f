"""The library's messages name Python keywords and calls. This words them for the command line."""

import re
import shlex
from collections.abc import Collection

_PHRASES = {
    "Set dayfirst to True or False": "Pass --dayfirst or --no-dayfirst",
    "read_table and its": "set",
    "see anderson_rubin()": "see the Anderson-Rubin set in psc report",
    "bayes_psc.fit with a Dirichlet prior": "psc fit with --weights-prior dirichlet",
    "or a Spline": "or --trend spline",
    "tune and draws": "--tune and --draws",
    "draws or chains": "--draws or --chains",
    "Leave cov out": "Leave --cov out",
    "bridge=Sieve(degree=1)": "--bridge series:1",
}
_COMMANDS = {
    "bayes_psc.fit_many": "psc many",
    "freq_psc.fit_many": "psc many",
    "fit_many": "psc many",
    "bayes_psc.fit_cells": "psc cells",
    "fit_cells": "psc cells",
    "bayes_psc.plan": "psc plan",
    "bayes_psc.fit": "psc fit",
    "freq_psc.fit": "psc gmm",
}
_LABEL = r"(?<![\w=])'[^']*'(?!\w)"  # a user's own, which must stay as it is
_TEXT = r"""\"[^"]*"|'[^']*'"""
_VALUE = rf"""{_TEXT}|\[(?:{_TEXT}|[^\]"'])*\]|True\b|False\b|None\b|-?\d+(?:\.\d+)?(?:e-?\d+)?"""
_PARTS = re.compile(
    rf"(?P<label>{_LABEL})"
    rf"|(?P<call>\b(?:(?:bayes|freq)_psc\.[\w.]*\w|fit_(?:many|cells)\b)(?:\(\))?)"
    rf"|(?<![\w./-])(?P<name>[a-z][a-z_]*)(?:(?P<equals>=)(?P<value>{_VALUE})?|\b(?![/-]|\.\w))"
)
_ORDERED = re.compile(r"\b(?:[Ss]et|[Rr]aise) $")
_AS_SUBJECT = re.compile(r" (?:must|applies|needs) ")


def with_flags(message: str, flags: Collection[str], reading: Collection[str] = ()) -> str:
    """Rewrite the keywords among `flags`, and the library's functions, as one would type them.

    A bare word is a keyword only where it cannot be plain English. Those in `reading` also count
    after "with" and "in", as the file readers' messages have them.
    """
    for phrase, typed in _PHRASES.items():
        message = message.replace(phrase, typed)

    def reworded(match: re.Match[str]) -> str:
        if call := match["call"]:
            return _COMMANDS.get(call, f"{call} in Python")
        name = match["name"]
        if name not in flags:
            return match[0]
        if match["equals"]:
            return _typed(name, match["value"])
        before, after = message[: match.start()], message[match.end() :]
        keyword = (
            "_" in name
            or _ORDERED.search(before)
            or (not before and _AS_SUBJECT.match(after))
            or (name in reading and before.endswith((" with ", " in ")))
        )
        return _typed(name, None) if keyword else name

    return _PARTS.sub(reworded, message)


def _typed(name: str, value: str | None) -> str:
    option = name.replace("_", "-")
    if value in (None, "True", "False"):
        return f"--{'no-' * (value == 'False')}{option}"
    if name == "skip" and (windows := re.findall(r"\(([^()]*)\)", str(value))):
        return " ".join(_with_value(option, "..".join(_items(window))) for window in windows)
    labels = _items(str(value))
    if str(value).startswith("["):  # as `values.names` reads them
        labels = ['"{}"'.format(x.replace('"', '""')) if {*x} & {*',"'} else x for x in labels]
    return _with_value(option, "none" if value == "None" else ",".join(labels))


def _items(value: str) -> list[str]:
    return ["".join(item) for item in re.findall(r"""\"([^"]*)"|'([^']*)'|([^\s,\[\]]+)""", value)]


def _with_value(option: str, text: str) -> str:
    if re.fullmatch(r"[\w.,:/+-]+", text):
        return f"--{option} {text}"
    return f"--{option} " + (shlex.quote(text) if re.search(r'["$`!\\]', text) else f'"{text}"')
