"""Keyword options that are declared once.

An option is one entry of a `TypedDict`, whose type is annotated with an `Option`::

    class ModelOptions(TypedDict, total=False):
        lags: Annotated[int | None, Option(None, "HAC lags")]

Editors and type checkers read that entry wherever a function takes ``**options: Unpack[...]``.
`with_keywords` puts it in the function's run-time signature, a `Checked` record holds its value
and is what a saved fit stores, and the command makes a flag of it.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, get_args

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """An option's default, and how the command shows it.

    Attributes
    ----------
    help : str
        One line, for ``--help``, and for a docstring that does not describe the option itself.
    metavar : str, optional
        What ``--help`` calls the flag's value.
    flag : bool
        False for an option that has no flag of its own name, such as a function.
    """

    default: Any
    help: str
    metavar: str | None = None
    flag: bool = True


def declared(keywords: type) -> dict[str, tuple[Any, Option]]:
    """Return the type and the `Option` of each entry of a `TypedDict`."""
    return {name: get_args(entry)[:2] for name, entry in keywords.__annotations__.items()}


class Checked:
    """A frozen dataclass with a keyword-only field for each option of a `TypedDict`.

    Subclass it as ``class Options(Checked, keywords=ModelOptions)``, and check the values in
    ``__post_init__``.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *fields: Any, **options: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, keywords: type) -> None:
        fields = inspect.get_annotations(cls)
        for name, (kind, option) in declared(keywords).items():
            fields[name] = kind
            setattr(cls, name, field(default=option.default, kw_only=True))
        cls.__annotations__ = fields
        dataclass(frozen=True, eq=False)(cls)


def with_keywords(keywords: type, **defaults: Any) -> Callable[[Function], Function]:
    """Spell a function's ``**options`` out in its signature, with `defaults` over those declared.

    The docstring's "Parameters" gain the help of each option that they do not describe.
    """

    def spell_out(function: Function) -> Function:
        signature, options = inspect.signature(function), declared(keywords)
        named = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        for name, (kind, option) in options.items():
            default = defaults.get(name, option.default)
            named.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
                )
            )
        function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        if text := inspect.getdoc(function):
            before, returns, after = text.partition("\n\nReturns\n")
            described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\w[\w, ]*", before)))
            for name, (_, option) in options.items():
                before += "" if name in described else f"\n{name}\n    {option.help}"
            function.__doc__ = before + returns + after
        return function

    return spell_out
