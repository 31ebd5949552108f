"""A Griffe extension that shows every option, and gives each parameter its own type and default.

Griffe reads the source, where options that are declared once are a bare ``**options``.
Where numpydoc lists several parameters on one line, Griffe gives them all those of the first.
"""

import inspect
import re

import griffe

_HEADING = re.compile(r"^(\w+(?:, \w+)*) : (.+)$", re.MULTILINE)


class OwnParameters(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **context: object) -> None:
        if any("with_keywords" in str(decorator.value) for decorator in func.decorators):
            self._spell_out(func)
        self._mend(func)

    def on_class(self, *, cls: griffe.Class, **context: object) -> None:
        self._mend(cls)

    def _spell_out(self, func: griffe.Function) -> None:
        """Take the keywords and the docstring from the function as it runs."""
        running = griffe.dynamic_import(func.path)
        written = [one for one in func.parameters if one.kind != griffe.ParameterKind.var_keyword]
        added = [
            griffe.Parameter(
                one.name, kind=griffe.ParameterKind.keyword_only, default=repr(one.default)
            )
            for one in inspect.signature(running).parameters.values()
            if one.name not in func.parameters
        ]
        func.parameters = griffe.Parameters(*written, *added)
        func.docstring.value = inspect.getdoc(running)

    def _mend(self, owner: griffe.Function | griffe.Class) -> None:
        if owner.docstring is None:
            return
        written = {
            name: kind.removesuffix(", optional")
            for names, kind in _HEADING.findall(owner.docstring.value)
            for name in names.split(", ")
        }
        for section in owner.docstring.parsed:
            if section.kind is not griffe.DocstringSectionKind.parameters:
                continue
            for entry in section.value:
                if entry.name in owner.parameters:
                    declared = owner.parameters[entry.name]
                    entry.annotation = written.get(entry.name, declared.annotation)
                    entry.value = None if entry.name.startswith("*") else declared.default
