"""A buffer for consecutive states of the chains."""

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.state import State
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived


def step_bytes(state: State) -> int:
    """About the memory that recording one state takes."""
    return 3 * state.log_density.nbytes + sum(
        a.nbytes for a in points.by_name(state.position).values()
    )


@attrs.frozen(eq=False)
class StepBuffer:
    """Positions and stats, each `(steps, chains, ...)`.

    Its owner counts the rows in use. Writing the next row leaves those alone, so an older count
    still describes a valid buffer.
    """

    capacity: int
    position: Points
    stats: dict[str, Array]
    derived: dict[str, Array] = attrs.field(factory=dict)

    @classmethod
    def for_states_like(cls, state: State, capacity: int) -> "StepBuffer":
        """An empty buffer."""
        position = points.map_points(
            lambda a: np.zeros((capacity, *a.shape), a.dtype), state.position
        )
        return cls(
            capacity, position, {"log_density": np.zeros((capacity, len(state.log_density)))}
        )

    def write(self, row: int, state: State) -> None:
        """Copy `state` in. A stat that a step does not report is 0 there."""
        if type(self.position) is dict:
            for name, array in self.position.items():
                array[row] = state.position[name]
        else:
            self.position[row] = state.position
        for name, value in state.stats.items():
            if name not in self.stats:
                self.stats[name] = self._allocate(name, np.asarray(value))
            self.stats[name][row] = value
        self.stats["log_density"][row] = state.log_density

    def write_derived(self, row: int, derived: Derived) -> None:
        """Copy the chains' derived values in."""
        for name, value in derived.items():
            if name not in self.derived:
                self.derived[name] = np.full((self.capacity, *value.shape), np.nan)
            self.derived[name][row] = value

    def read_derived(self, rows: int) -> Derived:
        """The first `rows` of them, as views `(chains, rows, ...)`."""
        return {name: array[:rows].swapaxes(0, 1) for name, array in self.derived.items()}

    def read(self, rows: int) -> tuple[Points, dict[str, Array]]:
        """The first `rows` positions and stats, as views `(chains, rows, ...)`."""
        position, stats = (
            points.map_points(lambda array: array[:rows].swapaxes(0, 1), each)
            for each in (self.position, self.stats)
        )
        return position, stats

    def _allocate(self, name: str, value: Array) -> Array:
        chains = self.stats["log_density"].shape[1]
        if value.shape[:1] not in ((), (chains,)) or value.dtype.kind not in "biuf":
            raise InputError(
                f"The kernel's stats[{name!r}] is {value.dtype} of shape {value.shape}. It must be "
                f"numbers, with the {chains} chains as the leading axis."
            )
        return np.zeros(
            (self.capacity, chains, *value.shape[1:]), bool if value.dtype == bool else float
        )
