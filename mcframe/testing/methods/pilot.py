"""A few steps that show whether a kernel works at all, and what a step costs."""

from typing import NamedTuple

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.state import State
from mcframe.testing.methods.features import column_labels, flatten
from mcframe.testing.methods.subject import Subject
from mcframe.testing.report import Failure

_CHAINS = 256
_FEWEST_STEPS, _MOST_STEPS = 3, 64
_LEAST_MOVE = 1e-4  # the mean change of rank in a step, below which no test has any power


class FirstSteps(NamedTuple):
    """What the first steps showed."""

    evaluations: float  # of the density, for one step of one chain
    moved: float  # the share of the steps that changed the point
    frozen: list[str]  # the coordinates that never changed


def first_step(subject: Subject) -> tuple[State, State]:
    """The state at exact draws, and the one after it."""
    position = subject.draw(subject.chains or max(_CHAINS, 2 * subject.plan.chains))
    before = subject.start(position)
    if not np.allclose(flatten(position), flatten(before.position), rtol=1e-9, atol=1e-12):
        raise Failure("interface", "Its start moved a point. Only step may do that.")
    return before, subject.step(before)


def pilot_run(subject: Subject, state: State) -> FirstSteps:
    """Step on from `state`, and fail a kernel that caches wrongly, ignores the seed or is stuck."""
    _require_repeatable(subject, state)
    x, caches = subject.own(state.position), _gradient_fields(subject, state)
    ranks, u = subject.features.coordinates, subject.measure(state)
    varies, changed = np.ptp(flatten(x).astype(float), axis=0) > 0, np.zeros(1, dtype=bool)
    work, moved, distance, steps = 0, 0.0, 0.0, 0
    while steps < _MOST_STEPS:
        done = subject.work()
        after = subject.step(state)
        work, steps = work + subject.work() - done, steps + 1
        subject.verify(state, after)
        if stale := caches and caches - _gradient_fields(subject, after):
            raise Failure(
                "cached gradient",
                f"The state's {min(stale)} is stale: start caches the gradient there, but after a "
                "step it is not the gradient at the chain's point. Keep the new value for the "
                "chains that moved, and the old one for those that did not.",
            )
        y, v = subject.own(after.position), subject.measure(after)
        changed = changed | (flatten(x) != flatten(y)).any(axis=0)
        moved += points.differ(x, y).mean()
        distance += np.abs(v - u)[:ranks].mean(axis=1).max(initial=0)
        state, x, u = after, y, v
        if steps >= _FEWEST_STEPS and distance > _LEAST_MOVE * steps and changed[varies].all():
            break
    if distance <= _LEAST_MOVE * steps:
        raise Failure(
            "movement",
            f"The chains do not move: {moved / steps:.2%} of {steps * points.count(x):,} steps "
            "changed the point, and by next to nothing. Every move is rejected (is it too long, "
            "outside the space, or is its Hastings term NaN?), or the steps are far too short.",
        )
    frozen = np.array(column_labels(x))[varies & ~changed].tolist()
    return FirstSteps(work / (steps * points.count(x)), moved / steps, frozen)


def _gradient_fields(subject: Subject, state: State) -> set[str]:
    """The fields of a subclass of `State` that hold the gradient at its position."""
    fields = {
        name: value
        for name, value in attrs.asdict(state, recurse=False).items()
        if name != "position"
        and isinstance(value, np.ndarray)
        and value.shape == points.layout(state.position)
    }
    if not (fields and subject.evaluator.tally.gradients):
        return set()
    gradient = subject.view.gradient(state.position)
    return {
        name
        for name, value in fields.items()
        if np.isclose(value, gradient, rtol=1e-3, atol=1e-3, equal_nan=True).mean() > 0.99
    }


def _require_repeatable(subject: Subject, state: State) -> None:
    seed = subject.rng.integers(2**63)
    first, second = (subject.step(state, 1, np.random.default_rng(seed)) for _ in range(2))
    subject.verify(state, first)
    if not np.allclose(flatten(first.position), flatten(second.position), rtol=1e-9, atol=1e-12):
        raise Failure(
            "reproducibility",
            "The same state and the same seed gave two different steps. Take every random number "
            "from the rng that is passed in, and keep what changes in the State.",
        )
