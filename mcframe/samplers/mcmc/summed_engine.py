"""Chains on a target's reals alone, whose integers are then drawn exactly for each kept step."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.evaluation.evaluator import Evaluator
from mcframe.runtime.recorder import Draws
from mcframe.samplers.mcmc.burn_in import BurningIn
from mcframe.samplers.mcmc.engine import ChainEngine, Chains, Sampling, without
from mcframe.samplers.mcmc.starts import starting_points
from mcframe.samplers.mcmc.unmoved import Unmoved
from mcframe.spaces.variables import variables_of
from mcframe.statistics.columns import SUMMED_OUT
from mcframe.targets.jax_density import program_of
from mcframe.targets.observed_model import model_info
from mcframe.targets.summed_out import SummedOut


class SummedEngine(ChainEngine):
    """The other arguments are those of a `ChainEngine` on `summed.marginal`."""

    def __init__(self, target: Target, summed: SummedOut, *arguments: Any, **options: Any) -> None:
        self._target, self._summed, self._left_out = target, summed, options.pop("omitted")
        super().__init__(*arguments, **options)
        self.space, self._model = without(target.space, self._left_out), model_info(target)
        parts = variables_of(target.space).items()
        self._integers = tuple(name for name, part in parts if not part.continuous)
        self.evaluator.tally.outputs.update(program_of(target).derived_shapes)  # type: ignore[arg-type]

    def begin(self, rng: Generator, init: Any) -> BurningIn:
        if init is not None and not isinstance(init, Mapping):
            whole = Evaluator(self._target)
            init = starting_points(rng, whole, init, self._chains, self.burn_in.default_chains())
        if init is not None:
            init = {name: each for name, each in init.items() if name not in self._integers}
        return super().begin(rng, init or None)

    def flush(self, carry: Chains) -> tuple[Chains, Draws | None]:
        after, block = super().flush(carry)
        if block is None:
            return after, None
        assert isinstance(after, Sampling)
        chains, steps = block.stats["log_density"].shape
        # Each kept step has its own stretch of one stream, however the steps are cut into blocks.
        size, stream = chains * self._summed.group_count, np.random.PCG64(after.seed)
        uniforms = Generator(stream.advance((self.count(after) - steps) * size)).random(
            (steps, size)
        )
        uniforms = uniforms.reshape(steps, chains, -1).swapaxes(0, 1).reshape(chains * steps, -1)
        x, log_density, derived, holds = self._summed.completed(
            points.merge_chains(block.draws), uniforms
        )
        if not holds.all():
            raise SamplingError(
                f"At {points.describe(x, int(holds.argmin()))}, integers that had seemed to be "
                "independent of each other are not, so they cannot be summed out. Pass a kernel, "
                "such as mc.Gibbs with a block for the integers and mc.Hamiltonian() for the rest."
            )
        x, derived = (
            points.map_points(lambda a: a.reshape(chains, steps, *a.shape[1:]), each)
            for each in (x, derived)
        )
        unmoved = after.unmoved or Unmoved.of({name: x[name][0, 0] for name in self._integers})
        after = attrs.evolve(after, unmoved=unmoved.after(x))
        omitted = {name: x.pop(name) for name in sorted(self._left_out)}
        stats = {**block.stats, "log_density": log_density.reshape(chains, steps)}
        return after, Draws(x, stats, derived=derived, omitted=omitted)

    def trace(self, carry: Chains, recorded: Draws) -> Trace:
        trace = super().trace(carry, recorded)
        # The tuned kernel is for the reals alone, so no other sampler could use it.
        return attrs.evolve(trace, info={**trace.info, SUMMED_OUT: self._integers}, kernel=None)

    def _freeze(self, rng: Generator, carry: BurningIn) -> Sampling:
        return attrs.evolve(super()._freeze(rng, carry), seed=int(rng.integers(2**63)))
