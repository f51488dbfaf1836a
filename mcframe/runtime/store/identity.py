"""Whether a store belongs to the running program."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcframe.core.errors import InputError
from mcframe.runtime.store import generators
from mcframe.runtime.store.description import describe, differences
from mcframe.runtime.store.folder import versions
from mcframe.runtime.store.generators import Position


class MismatchError(Exception):
    """A way in which a store differs from the running program."""


class Identity:
    """What a run was started with: the sampler's settings, `init`, and the generator.

    Args:
        settings: The sampler's options, by name.
        init: The run's `init`.
        start: The generator's position, before any draw.
        seeded: Whether the user chose that generator.
    """

    def __init__(
        self, settings: Mapping[str, Any], init: Any, start: Position, *, seeded: bool
    ) -> None:
        self._settings = settings
        self._seeded = seeded
        self._has_init = init is not None
        self._first: dict[str, Any] = {
            "settings": describe(settings),
            "init": describe({"init": init}),
            "seed": generators.fingerprint(start),
        }

    def save(self) -> dict[str, Any]:
        """The identity as JSON. A kernel that changes in place is described as it is now, too."""
        now = describe(self._settings)
        return self._first if now == self._first["settings"] else {**self._first, "changed": now}

    def adopt(self, saved: dict[str, Any], reached: Position) -> list[str]:
        """Become the saved identity, and give the ways in which the program differs from it.

        Args:
            saved: What `save` gave.
            reached: The position of the saved generator. To go on with the generator that the
                run was given is as good as to start it again.
        """
        mine, found = self._first, []
        if mine["settings"] != saved.get("changed"):
            found += differences(saved["settings"], mine["settings"])
        # Without a seed the run is not meant to be repeatable, and init is often random as well.
        if self._seeded and self._has_init:
            found += differences(saved["init"], mine["init"])
        if self._seeded and mine["seed"] not in (saved["seed"], generators.fingerprint(reached)):
            found.append("the seed (rng) is another; rng=None takes the stored one")
        self._first = {name: saved[name] for name in mine}
        return found


def another_run(root: Path, difference: MismatchError) -> InputError:
    """The error for a store that differs from the program."""
    return InputError(
        f"The store at {str(root)!r} holds a different run, and was left untouched: "
        f"{difference}. Run the program that wrote it, or give this one another folder."
    )


def require_same_release(root: Path, written_by: Mapping[str, str]) -> None:
    """Refuse to resume the state of another minor release, whose meaning may have changed."""
    there, here = written_by["mcframe"], versions()["mcframe"]
    if there.split(".")[:2] != here.split(".")[:2]:
        raise InputError(
            f"The store at {str(root)!r} was written by mcframe {there}, and this is {here}. "
            f"mc.load reads it, but to resume it you need: pip install mcframe=={there}"
        )
