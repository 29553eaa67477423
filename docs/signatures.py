"""Shows the fields of an Equinox module as its arguments in the API reference."""

import inspect
from typing import Any

import equinox as eqx
import griffe


class Signatures(griffe.Extension):
    """Equinox writes `__init__` at run time, so the source does not show it."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        live = griffe.dynamic_import(cls.path)
        if "__init__" in cls.members or not issubclass(live, eqx.Module):
            return
        parameters = [
            griffe.Parameter(
                name,
                annotation=getattr(cls.all_members.get(name), "annotation", None),
                kind=griffe.ParameterKind[one.kind.name.lower()],
                default=None if one.default is one.empty else repr(one.default),
            )
            for name, one in inspect.signature(live.__init__).parameters.items()
        ]
        init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", init)
