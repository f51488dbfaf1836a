"""How the temperature falls during annealing."""

import math
from abc import ABC, abstractmethod

import attrs

from mcframe.inputs.validation import positive


class Schedule(ABC):
    """A temperature for each step of annealing. The density is raised to the power 1 / T."""

    @abstractmethod
    def temperature(self, step: int, steps: int) -> float:
        """The temperature, above 0, at `step`, which runs from 0 to `steps - 1`."""


@attrs.frozen
class GeometricCooling(Schedule):
    """T = start (end / start)^(step / steps)."""

    start: float = attrs.field(validator=positive)
    end: float = attrs.field(validator=positive)

    def temperature(self, step: int, steps: int) -> float:
        return float(self.start * (self.end / self.start) ** (step / steps))


@attrs.frozen
class LinearCooling(Schedule):
    """T = start + (end - start) step / steps."""

    start: float = attrs.field(validator=positive)
    end: float = attrs.field(validator=positive)

    def temperature(self, step: int, steps: int) -> float:
        return self.start + (self.end - self.start) * step / steps


@attrs.frozen
class LogarithmicCooling(Schedule):
    """T = start / log(e + step): slow enough to find a global optimum, in theory."""

    start: float = attrs.field(validator=positive)

    def temperature(self, step: int, steps: int) -> float:
        return self.start / math.log(math.e + step)
