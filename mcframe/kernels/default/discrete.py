"""The default kernel on spaces that hold integers."""

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.default.dequantized import Rounded, RoundedLeaps
from mcframe.kernels.default.integer_sweep import ENUMERATED, IntegerSweep, ranges
from mcframe.kernels.default.slice_or_walk import ForgivingSlice
from mcframe.kernels.gibbs.gibbs import Gibbs
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.spaces import Integer, Named, Space
from mcframe.spaces.variables import constants_in, variables_of

# Beyond this many dimensions, or integers of few values, a fitted leap is seldom accepted.
_LEAPS_UP_TO, _MOST_LABELS = 24, 10


def discrete_kernel(space: Space) -> Kernel:
    """The default kernel on a space that is not continuous.

    A sweep draws each integer given the rest. The reals, and the integers with too many values to
    try them all, are then slice-sampled together, which finds their scales and correlations.
    Last, all variables leap at once by a mixture fitted in burn-in, which crosses between modes
    where an integer and a real hold each other in place.
    """
    variables = {name: part for name, part in variables_of(space).items() if part.dimension}
    for part in variables.values():
        if not (part.continuous or isinstance(part, Integer)):
            raise InputError(
                f"There is no default kernel for {part!r}. Pass one, such as "
                "mc.MetropolisHastings(proposal), or define default_kernel() on the target."
            )
    integers = tuple(name for name, part in variables.items() if not part.continuous)
    if constants_in(space) and len(integers) == len(variables):
        return Gibbs({integers: discrete_kernel(Named(**variables))})
    wide = tuple(name for name in integers if _is_wide(variables[name]))
    sliced = tuple(name for name in variables if name in wide or name not in integers)
    sweep = IntegerSweep()
    if not sliced:
        return sweep
    along = Rounded(ForgivingSlice()) if wide else ForgivingSlice()
    moves: list[Kernel]
    moves = [sweep, along] if sliced == integers else [Gibbs({integers: sweep, sliced: along})]
    labels = sum(variables[name].dimension for name in integers if name not in wide)
    if space.dimension <= _LEAPS_UP_TO and labels <= _MOST_LABELS:
        moves.append(RoundedLeaps(MetropolisHastings(CrankNicolson())))
    return Cycle(moves) if len(moves) > 1 else moves[0]


def _is_wide(space: Space) -> bool:
    count = ranges(space)[1]
    return bool(np.any((count == 0) | (count > ENUMERATED)))
