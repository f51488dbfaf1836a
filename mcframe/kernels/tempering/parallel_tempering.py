"""Parallel tempering."""

from collections.abc import Callable
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, as_view
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_positive, counting_from
from mcframe.kernels.default.discrete import discrete_kernel
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.tempering.bounding_box import Fence
from mcframe.kernels.tempering.ladder import geometric_ladder
from mcframe.kernels.tempering.mode_walk import ModeWalk
from mcframe.kernels.tempering.replica_exchange import ReplicaExchange
from mcframe.kernels.tempering.replica_moves import Rungs
from mcframe.plugins.registry import resolve
from mcframe.proposals.random_walk import RandomWalk
from mcframe.proposals.walk_shape import WalkShape

_HOTTEST = 1e3
_HOTTEST_LIKELIHOOD = 1e6


def _as_kernel(kernel: Kernel | str | None) -> Kernel | None:
    return None if kernel is None else resolve("kernel", kernel)


def _above_one(owner: Any, field: Any, value: Any) -> None:
    if value is not None and as_positive(value, "ParallelTempering's hottest") <= 1:
        raise InputError(f"ParallelTempering's hottest must be a temperature above 1, not {value}.")


@attrs.frozen(eq=False)
class ParallelTempering(AdaptiveKernel):
    """Give each chain hotter replicas, which cross between modes and swap their way down.

    The replica at temperature T samples the density to the power 1 / T; of a `Posterior`, only the
    likelihood is raised. A step moves every replica and then offers swaps between neighbours
    (Geyer 1991). Only the replicas at T = 1 are kept.

    Burn-in spaces the ladder for equal swap rates, tunes the kernel of each rung apart, and lasts
    until every replica has made a few round trips. Hot replicas stay within a wide box around the
    cold ones, since a hot heavy tail has no finite integral. That leaves the draws exact.

    `stats["swapped"]` has a column for each pair of neighbours, `stats["round_trips"]` is each
    chain's running count of journeys from the coldest rung to the hottest and back, and
    `info["temperatures"]` is the ladder.

    Args:
        kernel: How a replica moves. By default a tuned random walk that also jumps between the
            modes that burn-in found; on a space that holds integers, its default kernel.
        rungs: The number of temperatures. By default it is tuned, from 4 to 48.
        hottest: The highest temperature. By default 1,000, and for a `Posterior` 10⁶.
    """

    kernel: Kernel | None = attrs.field(default=None, converter=_as_kernel)
    rungs: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counting_from(2))
    )
    hottest: float | None = attrs.field(default=None, kw_only=True, validator=_above_one)
    _exchange: ReplicaExchange | None = attrs.field(default=None, init=False, repr=False)

    @property
    def ensemble(self) -> bool:  # type: ignore[override]
        return self.kernel is not None and self.kernel.ensemble

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        # The default moves on integers make one choice for all chains.
        tuned = getattr(self, "_exchange", None)
        kernel = tuned.rungs.kernels[0] if tuned else self.kernel
        return kernel is not None and kernel.lockstep

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        return exchange_for(self, target).start(rng, target, position)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return exchange_for(self, target).step(rng, target, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        return replaced(self, _exchange=exchange_for(self, target).adapt(rng, target, window))

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        return replaced(
            self, _exchange=exchange_for(self, view).prepared(rng, view, position)
        ), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return exchange_for(self, view).plan_burn_in(view, elapsed)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        return exchange_for(self, view).restart_chains(rng, view, state, previous)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        exchange = getattr(self, "_exchange", None)
        return exchange.report_run(trace) if exchange else super().report_run(trace)


def exchange_for(options: ParallelTempering, target: Target) -> ReplicaExchange:
    """The ladder and its kernels: as tuned so far, or else the first guess for this target."""
    _require_a_fixed_target(view := as_view(target))
    if tuned := getattr(options, "_exchange", None):
        return tuned  # type: ignore[no-any-return]
    if options.rungs:
        # Each has a kernel of its own, and a replica of each chain.
        size = options.rungs * (2**12 + 2**11 * view.space.dimension)
        require_memory(size, f"{options.rungs:,} rungs", "Use fewer, or leave rungs out.")
    hottest = options.hottest or (_HOTTEST_LIKELIHOOD if view.has_prior else _HOTTEST)
    powers = geometric_ladder(hottest, options.rungs, view.space.dimension)
    # The moves for integers find their own scale, so one tuning serves every rung.
    shared = options.kernel is None and not view.space.continuous
    if shared:
        kernels = (discrete_kernel(view.space),) * len(powers)
    elif options.kernel is None or _is_tuned_walk(options.kernel):
        walk = WalkShape.untuned(view.space.dimension)
        sizes = powers.clip(1 / _HOTTEST) ** -0.5
        kernels = tuple(ModeWalk(WalkShape(size * walk.factor)) for size in sizes)
    else:
        kernels = (options.kernel,) * len(powers)
    rungs = Rungs(powers, kernels, Fence())
    return ReplicaExchange(rungs, resizes=options.rungs is None, shared=shared)


def at_equilibrium(
    kernel: ParallelTempering,
    view: View,
    position: Points,
    draw: Callable[[Array], Points],
) -> State:
    """`start`, with the replicas where `draw(powers)` gives exact draws of the tempered target."""
    return exchange_for(kernel, view).with_replicas(view, position, draw)


def _is_tuned_walk(kernel: Kernel) -> bool:
    if type(kernel) is not MetropolisHastings:
        return False
    return type(kernel.proposal) is RandomWalk and kernel.proposal.scale is None


def _require_a_fixed_target(view: View) -> None:
    """Replicas that are started afresh whenever the target changes would bias the draws."""
    if not view.whole:
        raise InputError(
            "ParallelTempering cannot run inside a Gibbs block, an SmcSampler or another "
            "ParallelTempering: the target keeps changing there, and its hot replicas would bias "
            "the draws. Put it outermost, as in mc.ParallelTempering(mc.Gibbs(...)), or use "
            "another kernel."
        )
