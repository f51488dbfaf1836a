"""The phases that come before draws are kept, as data."""

import attrs

from mcframe.adaptation.adaptive import Plan
from mcframe.inputs.validation import as_positive
from mcframe.samplers.mcmc.schedules import Schedule

_ANNEALING_WINDOW = 20  # steps; short, so that tuning keeps up with the temperature


@attrs.frozen
class BurnIn:
    """Steps at temperature 1. With `steps=None`, as many as the kernel asks for."""

    steps: int | None = None

    name = "burn-in"

    def length(self, plan: Plan) -> int:
        return plan.burn_in if self.steps is None else self.steps

    def temperature(self, step: int) -> float:
        return 1.0

    def window(self, plan: Plan) -> int:
        return plan.window


@attrs.frozen
class Anneal:
    """Steps at the temperatures of a schedule."""

    schedule: Schedule
    steps: int

    name = "annealing"

    def length(self, plan: Plan) -> int:
        return self.steps

    def temperature(self, step: int) -> float:
        value = self.schedule.temperature(step, self.steps)
        return as_positive(
            value, f"The temperature of {type(self.schedule).__name__} at step {step}"
        )

    def window(self, plan: Plan) -> int:
        return min(_ANNEALING_WINDOW, plan.window)


Phase = BurnIn | Anneal
