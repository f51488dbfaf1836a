"""Give the API reference each attrs class's signature, which its source does not spell out."""

import importlib
import inspect

import attrs
import griffe


class AttrsSignatures(griffe.Extension):
    """Adds the `__init__` that attrs generates."""

    def on_class_members(self, *, cls, **kwargs):
        if "__init__" in cls.members or not cls.parent.is_module:
            return
        real = getattr(importlib.import_module(cls.parent.path), cls.name, None)
        if isinstance(real, type) and attrs.has(real):
            parameters = [
                _parameter(each, cls) for each in inspect.signature(real).parameters.values()
            ]
            itself = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
            init = griffe.Function("__init__", parameters=griffe.Parameters(itself, *parameters))
            cls.set_member("__init__", init)


def _parameter(parameter, cls):
    field = cls.members.get(parameter.name) or cls.members.get(f"_{parameter.name}")
    default = "..." if parameter.default is attrs.NOTHING else repr(parameter.default)
    return griffe.Parameter(
        parameter.name,
        annotation=getattr(field, "annotation", None) or "Any",
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if parameter.default is parameter.empty else default,
    )
