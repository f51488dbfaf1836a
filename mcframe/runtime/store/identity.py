"""A run's settings as text, to tell whether a store belongs to the running program."""

import contextlib
import hashlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.runtime.store import generators
from mcframe.runtime.store.records import is_built_in, is_function, is_scalar, parts_of

_DEPTH = 12
_SHORT = 8  # entries, up to which a list or an array is spelled out
_SHOWN = 4  # differences in a message


class MismatchError(Exception):
    """A way in which a store differs from the running program."""


class Description:
    """One line for each setting, under a label such as `kernel.proposal.scale`.

    Of a target only the space is told, and of a function nothing. Their names and attributes may
    change while their values do not, so they are compared by calling them.

    Attributes:
        lines: The text of each setting, by label.
        defaults: The labels that the user had no hand in, which another release may lack.
    """

    def __init__(self, settings: Mapping[str, Any], owner: type | None = None) -> None:
        self.lines: dict[str, str] = {}
        self.defaults: set[str] = set()
        fields = {name.lstrip("_"): each for name, each in _fields(owner).items()}
        for label, value in settings.items():
            self._add(label, value, ())
            if label in fields and _is_default(fields[label], value):
                self.defaults.add(label)

    def differences(self, stored: Mapping[str, str], *, other_release: bool = False) -> list[str]:
        """The settings that differ, without the parts of one that differs as a whole.

        Another release may have had fields that are gone, and lacked ones that are left alone.
        """
        found: list[str] = []
        settled: list[str] = []
        for label in {**stored, **self.lines}:
            there, here = stored.get(label), self.lines.get(label)
            if there != here and not label.startswith(tuple(settled)):
                settled += [f"{label}.", f"{label}["]
                if not (other_release and (not here or (not there and label in self.defaults))):
                    found.append(
                        f"{label} is {there or 'absent'} there and {here or 'absent'} here"
                    )
        return found[:_SHOWN]

    def _add(self, label: str, value: Any, above: tuple[int, ...]) -> None:
        if isinstance(value, Target):
            self._add(f"{label}.space", value.space, above)
            return
        if (text := _as_a_whole(value)) is not None:
            self.lines[label] = text
            return
        kind, parts = type(value), parts_of(value) or {}
        self.lines[label], fields = kind.__name__, _fields(kind)
        if isinstance(value, Mapping):
            self.lines[label] = "{" + ", ".join(name[1:-1] for name in parts) + "}"
        elif kind in (list, tuple):
            self.lines[label] = "[" + ", ".join(_name(each) for each in value) + "]"
        for name, each in parts.items() if len(above) < _DEPTH and id(value) not in above else ():
            field = fields.get(name[1:])
            if field and is_built_in(kind) and not (field.init and field.eq):
                continue
            self._add(label + name, each, (*above, id(value)))
            if _is_default(field, each) if field else is_built_in(kind) or name.startswith("._"):
                self.defaults.add(label + name)


class Identity:
    """What a run was started with: the `settings` of a `sampler`, `init`, and the generator.

    Attributes:
        same_init: Whether `init` is the one that the run began with. It need not be, if `seeded`
            is false: the run is then not meant to be repeatable, and init is often random as well.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        sampler: type,
        init: Any,
        start: generators.Position,
        *,
        seeded: bool,
    ) -> None:
        self.same_init = True
        self._given, self._seeded, self._has_init = settings, seeded, init is not None
        self._settings, self._init = Description(settings, sampler), Description({"init": init})
        seed = generators.fingerprint(start)
        self._first: dict[str, Any] = {
            "settings": self._settings.lines,
            "init": self._init.lines,
            "seed": seed,
        }

    def save(self) -> dict[str, Any]:
        """The identity as JSON. A kernel that changes in place is described as it is now, too."""
        now = Description(self._given).lines
        return self._first if now == self._first["settings"] else {**self._first, "changed": now}

    def adopt(
        self, saved: dict[str, Any], reached: generators.Position, *, other_release: bool
    ) -> None:
        """Take on the identity that `save` gave, or raise a `MismatchError` if this run differs.

        `reached` is the position that the stored run's generator had got to.
        """
        found = self._settings.differences(saved["settings"], other_release=other_release)
        if self._settings.lines == saved.get("changed"):
            found = []
        inits = self._init.differences(saved["init"], other_release=other_release)
        found += inits if self._seeded and self._has_init else []
        # To go on with the generator that the run was given is as good as to start it again.
        if self._seeded and self._first["seed"] not in (
            saved["seed"],
            generators.fingerprint(reached),
        ):
            found.append("the seed (rng) is another; rng=None takes the stored one")
        if found:
            raise MismatchError("; ".join(found))
        # The stored seed is kept, and so is the stored `init` if it differs. Another release's
        # settings are replaced by this one's description of them.
        kept = ["seed", *["init"] * bool(inits), *["settings"] * (not other_release)]
        self._first |= {name: saved[name] for name in kept}
        self.same_init = not inits


def _fields(kind: type | None) -> dict[str, Any]:
    return attrs.fields_dict(kind) if kind and attrs.has(kind) else {}


def _is_default(field: Any, value: Any) -> bool:
    default = field.default
    if default is attrs.NOTHING or value is default:
        return value is default or not field.init
    with contextlib.suppress(TypeError, ValueError):
        default = default.factory() if hasattr(default, "factory") else default
        default = field.converter(default) if field.converter else default
    return Description({"": default}).lines == Description({"": value}).lines


def _name(value: Any) -> str:
    return "..." if is_function(value) or isinstance(value, Target) else type(value).__name__


def _as_a_whole(value: Any) -> str | None:
    """The one-line description of a value, or None if its parts need lines of their own."""
    if isinstance(value, np.generic):
        value = value.item()
    if is_scalar(value):
        return f"{value:.12g}" if isinstance(value, float) else repr(value)
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, slice | range | np.dtype):
        return repr(value)
    if isinstance(value, list | tuple | set | frozenset) and all(map(is_scalar, value)):
        texts = [str(_as_a_whole(each)) for each in value]
        text = ", ".join(sorted(texts) if isinstance(value, set | frozenset) else texts)
        return f"[{text}]" if len(texts) <= _SHORT else f"a list with hash {_hash(text.encode())}"
    return "a function" if is_function(value) else None


def _array(array: Array) -> str:
    if array.dtype.kind not in "biuf":
        return f"an array of shape {array.shape}"
    if array.size <= _SHORT:
        return f"{_as_a_whole(array.ravel().tolist())} of shape {array.shape}"
    # A computed setting may differ in its last bits from one machine to the next.
    fraction, exponent = np.frexp(np.asarray(array, float))
    rounded = np.ldexp(np.round(fraction * 2**30), exponent - 30) + 0.0
    return f"an array of shape {array.shape} with hash {_hash(rounded.astype('<f8').tobytes())}"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
