"""The default kernel on spaces that hold integers."""

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.default.dequantized import Rounded, RoundedLeaps
from mcframe.kernels.default.exchange import exchanges_for
from mcframe.kernels.default.hmc_or_slice import HamiltonianOrSlice
from mcframe.kernels.default.integer_sweep import ENUMERATED, IntegerSweep
from mcframe.kernels.default.parallel_sweep import ParallelSweep, sets_for
from mcframe.kernels.default.slice_or_walk import ForgivingSlice
from mcframe.kernels.gibbs.block_moves import Move, read_move
from mcframe.kernels.gibbs.gibbs import Gibbs
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.spaces import Integer, Named, Space
from mcframe.spaces.integer import ranges
from mcframe.spaces.variables import constants_in, variables_of
from mcframe.targets.integer_terms import IntegerTerms

# Beyond this many dimensions, or integers of few values, a fitted leap is seldom accepted.
_LEAPS_UP_TO, _MOST_LABELS = 24, 10
_PARALLEL_FROM = 4  # integers in a set, on average


def discrete_kernel(
    space: Space, *, has_gradient: bool = False, terms: IntegerTerms | None = None
) -> Kernel:
    """The default kernel on a space that is not continuous.

    A sweep draws each integer given the rest, many at once where `terms` show them independent.
    The reals then take a step of HMC. Without a gradient, or in a small model where an integer with
    many values may be tied to them, they are slice-sampled together with those integers instead,
    which finds their scales and correlations. Items that are rivals change places. Last, in a small
    model, all variables leap at once by a mixture fitted in burn-in, which crosses between modes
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
    reals = tuple(name for name in variables if name not in integers)
    is_small, sets = space.dimension <= _LEAPS_UP_TO, sets_for(terms) if terms else ()
    sweep: Kernel = IntegerSweep()
    swept = integers
    if terms and _PARALLEL_FROM * len(sets) <= len(terms.columns) and not is_small:
        sweep, swept = ParallelSweep(terms, sets), tuple(variables_of(space))
    sliced = reals if swept != integers else tuple(n for n in variables if n in wide + reals)
    if not sliced:
        return sweep
    moves: list[Kernel]
    if has_gradient and reals and not (wide and is_small):
        moves = [Gibbs({swept: sweep, reals: HamiltonianOrSlice()})]
    else:
        along = Rounded(ForgivingSlice()) if set(wide) & set(sliced) else ForgivingSlice()
        moves = [sweep, along] if sliced == integers else [Gibbs({swept: sweep, sliced: along})]
    moves += exchanges_for(space)
    labels = sum(variables[name].dimension for name in integers if name not in wide)
    if is_small and labels <= _MOST_LABELS:
        moves.append(RoundedLeaps(MetropolisHastings(CrankNicolson())))
    return Cycle(moves) if len(moves) > 1 else moves[0]


def real_moves_in(kernel: Kernel, space: Space) -> Move | None:
    """The part of a tuned default kernel that moves the reals alone, if it has one."""
    first = kernel.kernels[0] if isinstance(kernel, Cycle) else kernel
    if not isinstance(first, Gibbs) or len(blocks := list(first.blocks.items())) != 2:
        return None
    move = read_move(*blocks[1], space)
    is_default = isinstance(blocks[0][1], IntegerSweep | ParallelSweep)
    return move if is_default and move.space and move.space.continuous else None


def _is_wide(space: Space) -> bool:
    count = ranges(space)[1]
    return bool(np.any((count == 0) | (count > ENUMERATED)))
