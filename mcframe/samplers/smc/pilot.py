"""The pilot population, which chooses the powers, and the kernel and its steps at each."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from mcframe.adaptation.adaptive import plan_of, prepared
from mcframe.adaptation.inner_kernels import adapted, enter
from mcframe.core.errors import SamplingError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.samplers.mcmc.step_buffer import StepBuffer
from mcframe.samplers.smc.decorrelation import Origin, share_moved
from mcframe.samplers.smc.population import Particles

KEPT = 0.6  # the effective share of the particles that each rise in the power leaves
MOST_STEPS = 512
_MOST_STAGES = 2000
_WINDOW, _MOST_WINDOWS = 4, 12
_ENOUGH, _ENOUGH_AT_LAST = 0.75, 0.9  # how much must be forgotten
_STALLED = 1.1  # twice the steps forget less than this many times as much: walls between modes


@attrs.frozen(eq=False)
class PowerStage:
    """One line of the plan.

    Attributes:
        moved: The share of the pilot's particles that these steps moved, of those that could be.
        mixed: The least that they forgot of any feature, from 0 to about 1.
    """

    power: float
    kernel: Kernel
    steps: int
    moved: float
    mixed: float


@attrs.frozen(eq=False)
class StageTrial:
    """The pilot's moves at one power: windows in which the kernel is tuned, then a count of steps.

    Attributes:
        start: The state before the window or the count, which `origin` describes.
        window: The open window, or None once the kernel is frozen for this stage.
        reach: What the last window forgot, on average.
        limit: The most steps that the count may take.
        earlier: What the count had forgotten when it last reached a power of 2.
    """

    kernel: Kernel
    state: State
    start: State
    origin: Origin
    window: StepBuffer | None
    steps: int = 0
    windows: int = 0
    reach: float = 0.0
    limit: int = MOST_STEPS
    earlier: Array | None = None

    @classmethod
    def of(cls, kernel: Kernel, state: State, *, tuning: bool) -> "StageTrial":
        """A window or a count that begins at `state`."""
        window = StepBuffer.for_states_like(state, _WINDOW) if tuning else None
        return cls(kernel, state, state, Origin.at(state), window)


@attrs.frozen(eq=False)
class Pilot:
    """The pilot so far.

    Attributes:
        elapsed: The steps in all windows.
        below: The particles before the rise that is on trial, in case it is taken back.
        ceiling: The highest power that the next rise may reach.
    """

    population: Particles
    plan: tuple[PowerStage, ...] = ()
    trial: StageTrial | None = None
    elapsed: int = 0
    below: Particles | None = None
    ceiling: float = 1.0

    @property
    def finished(self) -> bool:
        """Whether the plan reaches the posterior."""
        return bool(self.plan) and self.plan[-1].power == 1


class Planner:
    """Advances a pilot. `view` is the untempered posterior, and `steps` the user's count if any.

    `affordable` is the most steps that `max_evaluations` allows a stage, for tuning or its count.
    """

    def __init__(
        self, view: View, kernel: Kernel, steps: int | None, affordable: float = np.inf
    ) -> None:
        self._view, self._kernel, self._steps = view, kernel, steps
        self._affordable = affordable

    def advance(self, rng: Generator, pilot: Pilot) -> Pilot:
        """Begin a stage, or take one step in it."""
        if pilot.trial is None:
            return self._begin_stage(rng, pilot)
        trial = pilot.trial
        population, state = pilot.population.stepped(rng, trial.kernel, self._view, trial.state)
        pilot = attrs.evolve(pilot, population=population)
        trial = attrs.evolve(trial, state=state, steps=trial.steps + 1)
        if trial.window is None:
            return self._count(pilot, trial)
        trial.window.write(trial.steps - 1, state)
        pilot = attrs.evolve(pilot, trial=trial, elapsed=pilot.elapsed + 1)
        return pilot if trial.steps < _WINDOW else self._tune(rng, pilot, trial, trial.window)

    def _begin_stage(self, rng: Generator, pilot: Pilot) -> Pilot:
        if len(pilot.plan) == _MOST_STAGES:
            raise SamplingError(
                f"After {_MOST_STAGES:,} stages the likelihood's power is only "
                f"{pilot.population.power:.3g}. Check that the likelihood is bounded, and narrow "
                "the prior."
            )
        population = pilot.population.raised(rng, min(pilot.ceiling, next_power(pilot.population)))
        kernel = pilot.plan[-1].kernel if pilot.plan else self._kernel
        view = self._view.powered(population.power)
        if not pilot.plan or plan_of(kernel, view).again:
            kernel = prepared(rng, kernel, view, population.position)[0]
        state = population.started(rng, kernel, self._view)
        trial = StageTrial.of(kernel, state, tuning=plan_of(kernel, self._view).tunes)
        return attrs.evolve(pilot, population=population, trial=trial, below=pilot.population)

    def _tune(self, rng: Generator, pilot: Pilot, trial: StageTrial, steps: StepBuffer) -> Pilot:
        """Adapt on a full window, and open another while that still lengthens the moves."""
        power, windows = pilot.population.power, trial.windows + 1
        reach = float(trial.origin.forgotten(trial.state).mean())
        steady = trial.reach / 1.3 < reach < 1.3 * trial.reach or reach > _ENOUGH
        last = windows == _MOST_WINDOWS or (steady and windows >= (1 if pilot.plan else 4))
        last |= windows * _WINDOW >= self._affordable
        view = self._view.powered(power)
        window = Window(
            *steps.read(_WINDOW),
            float(view.temperature),
            last and power == 1,
            elapsed=pilot.elapsed,
        )
        kernel = adapted(rng, trial.kernel, view, window)
        state = enter(rng, kernel, view, trial.state.position, trial.state.log_density, trial.state)
        trial = StageTrial.of(kernel, state, tuning=not last and plan_of(kernel, view).tunes)
        return attrs.evolve(pilot, trial=attrs.evolve(trial, windows=windows, reach=reach))

    def _count(self, pilot: Pilot, trial: StageTrial) -> Pilot:
        """End the stage if its steps have done what more of them could."""
        power, forgotten = pilot.population.power, trial.origin.forgotten(trial.state)
        moved = share_moved(trial.start, trial.state)
        enough = forgotten >= (_ENOUGH_AT_LAST if power == 1 else _ENOUGH)
        if trial.steps.bit_count() == 1:
            if trial.earlier is not None and trial.steps >= 8 and (moved > 0.5 or trial.steps > 32):
                enough |= forgotten <= _STALLED * trial.earlier
            trial = attrs.evolve(trial, earlier=forgotten)
        if enough[0]:
            # The log density is what the weights depend on. What is far slower than that, such as
            # a rare crossing between modes, is better bought with more replicates.
            trial = attrs.evolve(trial, limit=min(trial.limit, max(32, 8 * trial.steps)))
        limit = self._steps or min(trial.limit, self._affordable)
        if not (trial.steps >= limit or (enough.all() and not self._steps)):
            return attrs.evolve(pilot, trial=trial)
        stage = PowerStage(power, trial.kernel, trial.steps, moved, float(forgotten.min()))
        population = pilot.population.settled(trial.kernel, self._view)
        if pilot.below is not None and overshot(pilot.below, population):
            halfway = (pilot.below.power + power) / 2
            return Pilot(pilot.below, pilot.plan, None, pilot.elapsed, ceiling=halfway)
        return Pilot(population, (*pilot.plan, stage), None, pilot.elapsed)


def next_power(population: Particles) -> float:
    """The highest power, up to 1, whose weights leave `KEPT` of the particles effective."""
    below_top = population.likelihood - population.likelihood.max()

    def allows(rise: float) -> bool:
        weights = np.exp(rise * below_top)
        return bool(weights.mean() ** 2 >= KEPT * np.mean(weights**2))

    if allows(1 - population.power):
        return 1.0
    # The first rise can be of any size, so it is its logarithm that is bisected.
    low, high = np.log(max(1e-307, 1e-12 * population.power)), np.log1p(-population.power)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if allows(np.exp(middle)) else (low, middle)
    return min(1.0, population.power + float(np.exp(low)))


def overshot(below: Particles, above: Particles) -> bool:
    """Whether the particles `above` a rise show it to be far steeper than it seemed from `below`.

    Its effective share is also the mean weight below over the mean weight above. That form sees a
    region, such as a narrow spike, that was too light to hold a particle until the rise. Replicates
    would seldom weigh that region, so nearly all of them would agree on too low an evidence.
    """
    rise = above.power - below.power
    before, after = (
        logsumexp(rise * each.likelihood) - np.log(len(each.likelihood)) for each in (below, above)
    )
    return bool(before - after < 2 * np.log(KEPT))
