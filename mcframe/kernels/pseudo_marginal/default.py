"""What the default sampler does with a `NoisyPosterior`, and why.

The search for modes, the learned coordinates and the check of the tails all take differences of
the density, which noise ruins. So burn-in uses only where the chains go:

1. Each chain climbs from its own start by a random walk. No chain can yet jump to another's peak,
   so the starts serve as the search for modes.
2. A mixture of Student t's is fitted to the chains, and they propose from it. An estimate is costly
   and often rejected for its noise alone, so a move that is accepted should go far.
"""

from mcframe.adaptation.equilibrium import Arrival, Equilibrium
from mcframe.adaptation.noisy_fit import NoisyFit
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.adaptation.walk_covariance import WalkCovariance
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.gibbs.gibbs import Gibbs
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.pseudo_marginal.fitted_moves import PseudoMarginalMoves
from mcframe.proposals.integer_walk import IntegerWalk
from mcframe.proposals.random_walk import RandomWalk
from mcframe.spaces import Integer, Space
from mcframe.spaces.variables import variables_of

# The walk only has to arrive: its size need not settle, and chains that lag can jump later.
_WALK = WalkCovariance(tolerance=1.0)
_CLIMBING = BurnInSchedule(shortest=40, longest=1000, growth=1.25, settling=10, chains=32)
# A prolonged stage must outlast its next window, or that would be the last whatever it showed.
_FITTING = BurnInSchedule(
    shortest=140,
    longest=1500,
    growth=2,
    settling=20,
    first_window=20,
    window_share=0.5,
    longest_window=400,
    chains=32,
)


def noisy_kernel(space: Space) -> Kernel:
    """The default kernel for a noisy density on `space`. Any integers take a random walk."""
    continuous = Staged(
        [
            Stage(MetropolisHastings(RandomWalk()), [_WALK, Arrival()], schedule=_CLIMBING),
            Stage(PseudoMarginalMoves(), [NoisyFit(), Equilibrium()], schedule=_FITTING),
        ]
    )
    if space.continuous:
        return continuous
    variables = {name: part for name, part in variables_of(space).items() if part.dimension}
    integers = tuple(name for name, part in variables.items() if isinstance(part, Integer))
    reals = tuple(name for name, part in variables.items() if part.continuous)
    if len(integers) + len(reals) < len(variables):
        raise InputError(
            f"There is no default kernel for {space!r}. Pass one, such as "
            "mc.MetropolisHastings(proposal)."
        )
    walks = Mixture([MetropolisHastings(IntegerWalk(reach=n)) for n in (1, 4, 32)], [4, 2, 1])
    if len(integers) == len(variables_of(space)):
        return walks
    return Gibbs({integers: walks} | ({reals: continuous} if reals else {}))
