"""The one rule for the length of a stage of burn-in, and of its windows."""

import math

import attrs

from mcframe.adaptation.adapter import Tuning
from mcframe.adaptation.adaptive import DEFAULT_BURN_IN
from mcframe.inputs.validation import counting_from, positive


@attrs.frozen(kw_only=True)
class BurnInSchedule:
    """How long a stage lasts, and how often its rules are applied. Lengths are in steps.

    Windows grow with the steps taken, so that later estimates rest on more draws. A stage lasts
    `shortest` steps. Whenever a rule finds it unsettled after n steps, it is prolonged to
    `growth` × n + `settling`, because a target that has been slow so far will go on being slow.

    Args:
        shortest: The length of a stage that no rule prolongs.
        longest: The most that it is prolonged to.
        growth: See above.
        settling: See above.
        closing: If given, the stage ends this many steps after any window that is settled.
        first_window: The length of the first window.
        window_share: A later window is this share of `first_window` plus the steps so far.
        longest_window: The most that a window grows to.
        chains: The number of chains that these lengths suit. With k times fewer, a window shows k
            times less, so every length but `closing` is k times longer.
        evaluations: The stage is not prolonged once its steps have cost this many evaluations.
        gradients_per_chain: Nor once each chain has taken this many gradients.
    """

    shortest: int = attrs.field(default=DEFAULT_BURN_IN, validator=counting_from(0))
    longest: int = attrs.field(default=20_000, validator=counting_from(0))
    growth: float = attrs.field(default=2.0, validator=positive)
    settling: int = attrs.field(default=0, validator=counting_from(0))
    closing: int | None = None
    first_window: int = attrs.field(default=10, validator=counting_from(2))
    window_share: float = attrs.field(default=0.25, validator=positive)
    longest_window: float = math.inf
    chains: int = attrs.field(default=1, validator=counting_from(1))
    evaluations: float = math.inf
    gradients_per_chain: float = math.inf

    def window(self, age: int, chains: int) -> int:
        """The length of the window that follows `age` steps of so many chains."""
        first, longest = (
            self._stretch(chains) * n for n in (self.first_window, self.longest_window)
        )
        return int(min(max(first, self.window_share * (age + first)), longest))

    def end(self, tuning: Tuning, age: int, chains: int) -> int:
        """The step at which the stage should end, after the rules have seen `age` steps."""
        stretch, spent = self._stretch(chains), tuning.evaluations >= self.evaluations
        if tuning.unsettled and not (
            spent or tuning.gradients >= chains * self.gradients_per_chain
        ):
            length = min(int(self.growth * age) + stretch * self.settling, stretch * self.longest)
        elif self.closing is not None and age:
            return tuning.since + age + self.closing
        else:
            length = 0
        return max(tuning.until, tuning.since + max(length, stretch * self.shortest))

    def _stretch(self, chains: int) -> int:
        return math.ceil(self.chains / chains)
