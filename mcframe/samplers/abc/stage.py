"""The state of an ABC run."""

import math

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.samplers.abc.population import Population, Shortlist
from mcframe.samplers.abc.proposal import Bumps
from mcframe.samplers.abc.thin_tails import ThinTails


@attrs.frozen(eq=False)
class ToleranceStage:
    """Simulations from one proposal, judged by one distance and one tolerance.

    Attributes:
        tolerance: The largest distance accepted.
        scale: That of each summary; None until enough simulations have shown it.
        proposal: None for the prior.
        particles: The accepted points that end the stage; 0 if they are the run's draws.
        limit: The simulations that end it.
        rate: The acceptance rate that was forecast.
        simulations: How many it has made.
        accepted: The points within the tolerance that are not yet handed over.
        rejected: The nearest of the other points, in case too few are accepted.
        sample: The summaries of its first simulations, accepted or not.
        tails: What the generations before it have seen of the posterior's tails.
    """

    tolerance: float
    scale: Array | None
    proposal: Bumps | None = None
    particles: int = 0
    limit: float = math.inf
    rate: float = 1.0
    simulations: int = 0
    accepted: tuple[Population, ...] = ()
    rejected: Shortlist = attrs.field(factory=Shortlist)
    sample: tuple[Array, ...] = ()
    tails: ThinTails | None = None

    @property
    def waiting(self) -> int:
        """The number of points in `accepted`."""
        return sum(map(len, self.accepted))

    def judge(self, population: Population) -> "ToleranceStage":
        """The stage once it has accepted or rejected each of `population`."""
        distances = population.distances
        within = (distances <= self.tolerance) & np.isfinite(distances)
        return attrs.evolve(
            self,
            accepted=(*self.accepted, population.take(within)) if within.any() else self.accepted,
            rejected=self.rejected.offered(
                attrs.evolve(population, distances=np.where(within, np.inf, distances))
            ),
        )


@attrs.frozen(eq=False)
class Progress:
    """The carry of an ABC run.

    Attributes:
        stage: The current one.
        budget: The simulations allowed; 0 until the first goal is known.
        simulations: Those made.
        count: The draws handed over.
        reached: The tolerance that those draws meet.
        spent: Whether the budget ran out short of the goal.
        cut_short: Whether the budget, and not the acceptance rate, settled a tolerance left open.
        cap: The run's `max_evaluations`, if that and not `budget` is what it was planned within.
        earlier: The last finished generation, for a run that is interrupted.
        tolerances: Those of the finished generations.
        faults: The warnings that the user's functions earned on the first batch; None before it.
    """

    stage: ToleranceStage
    budget: int = 0
    simulations: int = 0
    count: int = 0
    reached: float = 0.0
    spent: bool = False
    cut_short: bool = False
    cap: int = 0
    earlier: ToleranceStage | None = None
    tolerances: tuple[float, ...] = ()
    faults: tuple[str, ...] | None = None
