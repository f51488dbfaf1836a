"""Whether each chain moves on random numbers of its own, and blind to the others.

Step the same state twice. If the chains are independent, the differences between the two outcomes
are independent and symmetric, whatever the kernel and wherever the chains are.
"""

import numpy as np

from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.types import Array
from mcframe.testing.methods.evidence import Experiment, Score, scores
from mcframe.testing.methods.subject import Subject

SHARING, BLINDNESS = "independent chains", "undeclared ensemble"

_FEWEST_CHAINS, _MOST_CHAINS = 128, 1024
_PAIRS = 4
_MOST_COLUMNS = 8


def sharing(subject: Subject, draws: int) -> Experiment:
    """The experiment, for a kernel that declares neither `ensemble` nor `lockstep`."""
    chains = min(max(draws // 64, _FEWEST_CHAINS), _MOST_CHAINS)
    columns = min(subject.features.coordinates, _MOST_COLUMNS)
    labels = ["whether they move", *["the direction"] * columns, *["the distance"] * columns]

    def outcome(state: State, u: Array) -> Array:
        after = subject.step(state)
        change = (subject.measure(after) - u)[:columns]
        return np.vstack([points.differ(state.position, after.position), change, np.abs(change)]).T

    def run(scale: int) -> list[Score]:
        n = subject.chains or chains * scale
        state, found = subject.start(subject.draw(n)), []
        u = subject.measure(state)
        differences = [outcome(state, u) - outcome(state, u) for _ in range(_PAIRS)]
        for difference in differences:
            found += scores(difference, SHARING, labels)
        found += scores(np.vstack([pair_products(d) for d in differences]), SHARING, 2 * labels)
        return found + beside_others(n if subject.chains else 4 * n)

    def beside_others(n: int) -> list[Score]:
        """Step a few chains among exact draws, and among a crowd at one central point."""
        position, few = subject.draw(n), n // 8
        state = subject.start(position)
        u = subject.measure(state)
        rows = np.arange(n)
        rows[few:] = np.argmin(np.abs(u[:columns]).sum(axis=0))
        crowded = subject.start(points.take(position, rows))
        difference = outcome(crowded, u[:, rows]) - outcome(state, u)
        return scores(difference[:few], BLINDNESS, labels)

    return run


def pair_products(differences: Array) -> Array:
    """Products of disjoint pairs of rows: neighbours, and then rows half the batch apart."""
    half = len(differences) // 2
    rows = differences[: 2 * half]
    return np.hstack([rows[::2] * rows[1::2], rows[:half] * rows[half:]])
