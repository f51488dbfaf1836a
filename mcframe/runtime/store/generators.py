"""A random generator's state as plain data."""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.random import Generator, SeedSequence

from mcframe.core.errors import InputError

_KINDS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")

# The state of the stream, and the number of generators that have been spawned from it.
Position = tuple[Any, int]


def position(rng: Generator) -> Position:
    """Where a generator has got to."""
    bits = rng.bit_generator
    return bits.state, getattr(bits.seed_seq, "n_children_spawned", 0)


def move(rng: Generator, to: Position) -> None:
    """Set a generator to a position that it, or one with its seed, once had."""
    rng.bit_generator.state = to[0]
    if to[1] > position(rng)[1] and (seed := seed_of(rng)):
        # As unpickling does: to spawn that many again could take minutes.
        bits: Any = rng.bit_generator
        bits.__setstate__((to[0], SeedSequence(**seed, n_children_spawned=to[1])))


def fingerprint(at: Position) -> str:
    """A short text that differs for different positions of the stream."""
    text = json.dumps(at[0], sort_keys=True, default=lambda each: np.asarray(each).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def seed_of(rng: Generator) -> dict[str, Any] | None:
    """What the generators spawned from `rng` depend on."""
    seeds = rng.bit_generator.seed_seq
    if not isinstance(seeds, SeedSequence):
        return None
    return {"entropy": seeds.entropy, "spawn_key": seeds.spawn_key, "pool_size": seeds.pool_size}


def is_known(at: Position) -> bool:
    """Whether a position is that of one of NumPy's own bit generators."""
    return at[0]["bit_generator"] in _KINDS


def rebuild(seed: dict[str, Any] | None, at: Position) -> Generator:
    """The generator with this seed, at this position."""
    name = at[0]["bit_generator"]
    if not is_known(at):
        raise InputError(
            f"The stored run draws from a {name}, which is not one of NumPy's bit generators. Pass "
            "the same rng as at its start."
        )
    rng = restart(seed, at)
    move(rng, at)
    return rng


def restart(seed: dict[str, Any] | None, at: Position) -> Generator:
    """A generator as the one at this position began, if that was made from its seed."""
    kind = getattr(np.random, at[0]["bit_generator"] if is_known(at) else "PCG64")
    return Generator(kind(SeedSequence(**seed) if seed else 0))
