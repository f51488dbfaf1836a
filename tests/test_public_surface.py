"""Public names are permanent. Adding one means adding its line to `public_surface.txt`.

`python -m tests.test_public_surface` prints the surface as it is. A line may change only in a way
that keeps every program written against it working.
"""

import importlib
import inspect
from pathlib import Path

import attrs

MODULES = (
    "mcframe",
    "mcframe.finite",
    "mcframe.graphical",
    "mcframe.plot",
    "mcframe.plugins",
    "mcframe.testing",
    "mcframe.testing.strategies",
    "mcframe.variational",
)


def signature(function):
    """Names, kinds and plain defaults, without the annotations."""
    parameters = [
        each.replace(annotation=each.empty, default=shown(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(parameters))


def shown(default):
    plain = isinstance(default, str | int | float | tuple | None)
    return default if plain or default is inspect.Parameter.empty else ...


def members(kind, public):
    """What a class offers, less what it inherits from another public class."""
    inherited = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    own = [base for base in kind.__mro__ if base.__module__.startswith("mcframe")]
    names = {name for base in own for name in vars(base)}
    names |= {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    for name in sorted(names - inherited):
        if not name.startswith("_"):
            value = inspect.getattr_static(kind, name, None)
            is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
            yield name + (signature(getattr(kind, name)) if is_method else "")


def surface():
    modules = [importlib.import_module(name) for name in MODULES]
    found = [(m.__name__, name, getattr(m, name)) for m in modules for name in sorted(m.__all__)]
    classes = {value for _, _, value in found if isinstance(value, type)}
    for module, name, value in found:
        if not isinstance(value, type):
            yield f"{module}.{name}{signature(value) if inspect.isfunction(value) else ''}"
            continue
        bases = ", ".join(base.__name__ for base in value.__mro__[1:] if base in classes)
        made = signature(value.__init__) if inspect.isfunction(value.__init__) else ""
        yield f"{module}.{name}{made}{' < ' + bases if bases else ''}"
        yield from (f"{module}.{name}.{member}" for member in members(value, classes))


def test_the_public_surface_is_the_one_that_was_released():
    pinned = Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines()
    assert list(surface()) == pinned


if __name__ == "__main__":
    print(*surface(), sep="\n")
