"""Finding a simulator that repeats itself, as one does that sets its own seed on every call.

Its data have no noise, so the draws gather on the parameters that suit that one seed. A simulator
that has drawn from `rng` is not examined. Any other is run twice at a few points.
"""

import pickle
import random
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.samplers.abc.simulator import Simulator

# Points. The first few clear most simulators, and the rest are simulated only if they do not.
_ROUNDS = (4, 64)


def find_repetition(
    simulator: Simulator,
    simulate: Callable[[Generator, Points, int], tuple[Array, bool]],
    x: Points,
    allowed: int,
) -> tuple[str, int]:
    """The warning, if any, for a simulator that ignores `rng`, and the simulations that were spent.

    Args:
        simulator: The simulator.
        simulate: Runs it on the workers, where a copy of the user's generator may repeat as well.
        x: Points at which it has succeeded.
        allowed: The most simulations to spend.
    """
    rng, spent = np.random.default_rng(0), 0
    for wanted in _ROUNDS:
        most = min(wanted, points.count(x), (allowed - spent - 2) // 2)
        if most < _ROUNDS[0]:
            return "", spent
        groups, size = simulator.layout(most, most)
        chosen = points.take(x, slice(groups * size))
        first, second = (simulate(rng, chosen, groups)[0] for _ in range(2))
        spent += 2 * len(first)
        if not np.array_equal(first, second, equal_nan=True):
            return "", spent
    # Counts that are 0 nearly everywhere are equal at every point, and show nothing.
    if (first == first[0]).all():
        return "", spent
    if _moves_a_generator(simulator, points.take(x, slice(1))):
        return "", spent + 2
    return (
        "The simulator ignores rng and repeats itself: it gave the same results twice at each of "
        f"{len(first)} points. The noise that is missing makes the posterior too narrow, and moves "
        "it. Draw every random number from the rng that simulate is given, and set no seed; a "
        "library that needs one can have rng.integers(2**32). If the model has no noise, add that "
        "of the measurements."
    ), spent + 2


def _moves_a_generator(simulator: Simulator, point: Points) -> bool:
    """Whether two calls leave NumPy's or Python's global generator in different states.

    Then the simulator is random, and its results were equal by luck, as rare events' can be.
    """
    states = set()
    for seed in range(2):
        simulator.model(np.random.default_rng(seed), point)
        states.add(pickle.dumps((np.random.get_state(), random.getstate())))  # noqa: NPY002
    return len(states) > 1
