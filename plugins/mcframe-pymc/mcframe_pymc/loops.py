"""PyTensor's `scan` as JAX's, so that a loop's body is translated like the rest of the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def scanned(op: Any, body: Callable[..., list[Any]]) -> Callable[..., list[Any]] | None:
    """The function of a Scan Op, or None for a kind of loop that is left to PyTensor.

    The Op's operands are, in order: the number of steps; the sequences; a buffer for each recurrent
    output, which begins with its initial values; the states whose history is not kept; the length
    of each other output; and the constants. The body takes an entry of each sequence, the past
    values that its taps select, the states and the constants.
    """
    try:
        info = op.info
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        counts = [info.n_seqs, len(taps), info.n_untraced_sit_sot, info.n_nit_sot]
        if info.as_while or info.n_mit_mot:
            return None
    except AttributeError:  # PyTensor does not promise to keep this description of a loop.
        return None

    def loop(steps: Any, *operands: Any) -> list[Any]:
        sequences, buffers, states, lengths, constants = _split(operands, counts)

        def step(carry: Any, entries: Any) -> tuple[Any, Any]:
            windows, states = carry
            past = [window[tap] for window, own in zip(windows, taps, strict=True) for tap in own]
            results = body(*entries, *past, *states, *constants)
            newest, others, states = _split(results, [len(windows), len(lengths)])
            pairs = zip(windows, newest, strict=True)
            windows = [jnp.roll(window, -1, 0).at[-1].set(new) for window, new in pairs]
            return (windows, states), (newest, others)

        first = [jnp.asarray(each[: -min(own)]) for each, own in zip(buffers, taps, strict=True)]
        entries = [each[: int(steps)] for each in sequences]
        (_, states), (later, others) = jax.lax.scan(step, (first, states), entries, int(steps))
        whole = [*map(jnp.concatenate, zip(first, later, strict=True)), *others]
        kept = [*map(len, buffers), *map(int, lengths)]
        return [*map(_fitted, whole, kept), *states]

    return loop


def _split(items: Any, counts: list[int]) -> list[list[Any]]:
    """Consecutive groups of these sizes, and then the rest."""
    ends = [*np.cumsum(counts), len(items)]
    return [list(items[start:end]) for start, end in zip([0, *ends], ends, strict=False)]


def _fitted(history: Any, length: int) -> Any:
    """What a buffer of this length holds in the end: the latest values, and zeros if too few."""
    spare = max(length - len(history), 0)
    return jnp.pad(history[-length:], [(0, spare)] + [(0, 0)] * (history.ndim - 1))
