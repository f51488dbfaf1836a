"""Parallel tempering on a given ladder, and its tuning."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import DEFAULT_BURN_IN, Plan
from mcframe.adaptation.equilibrium import is_climbing
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import view_for
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.tempering import ladder
from mcframe.kernels.tempering.bounding_box import Fence
from mcframe.kernels.tempering.replica_moves import Rungs
from mcframe.spaces.variables import cast

_WARM_UP = 200  # steps in which replicas that start as copies reach their own temperatures
_LONGEST_BURN_IN = 10_000
_TRIPS_IN_BURN_IN = 3  # of each replica, after which the start is forgotten
_FEWEST_TRIPS = 10  # of all replicas together, in the kept draws
_REACH = 10  # of the fence, in the spreads that a Gaussian has on the hottest rung


@attrs.frozen(eq=False)
class Replicas(State):
    """The cold chains, and behind each its replicas. Every array is `(chains, rungs, ...)`."""

    replicas: Points = attrs.field(kw_only=True)
    terms: Array = attrs.field(kw_only=True)
    heading: Array = attrs.field(kw_only=True)
    powers: Array = attrs.field(kw_only=True)
    trips: Array = attrs.field(kw_only=True)  # (chains,), since the kernel was last tuned
    tunings: Array = attrs.field(kw_only=True)  # (chains,), the kernel's count


@attrs.frozen(eq=False)
class ReplicaExchange:
    """What `ParallelTempering` does once it has seen its target. The methods are a kernel's.

    Attributes:
        rungs: The ladder, with a kernel for each rung.
        resizes: Whether tuning may change the number of rungs.
        shared: Whether one kernel, tuned on the middle rung, serves them all.
        recording: Whether the stats hold the hot replicas, for `adapt` to see.
    """

    rungs: Rungs
    resizes: bool
    shared: bool
    recording: bool = False
    burn_in: int = DEFAULT_BURN_IN
    tunings: int = 0
    trips: float = 0.0  # of each replica, in the burn-in so far
    swap_rates: Array | None = None

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        view, size = as_view(target), len(self.rungs)
        cold = self.rungs.inward(view, position)
        rows = np.arange(points.count(position)).repeat(size)
        terms = self.rungs.terms(view, cold, cold=True)[rows]
        return self._state(view, position, points.take(cold, rows), terms)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        assert isinstance(state, Replicas)
        view, rungs, shape = as_view(target), self.rungs, state.heading.shape
        x, terms, local = rungs.move(
            rng, view, points.merge_chains(state.replicas), points.merge_chains(state.terms)
        )
        by_rung = terms.reshape(*shape, 3)
        source, swapped = ladder.swaps(rng, rungs.powers, by_rung[..., 1], by_rung[..., 2])
        replicas, terms = points.take(x, source), terms[source]
        heading = state.heading.take(source)
        trips = state.trips + (heading[:, 0] == ladder.DOWN)
        heading[:, 0] = ladder.UP
        heading[:, -1] = ladder.DOWN * np.abs(heading[:, -1])
        local = {name: _by_rung(values, shape) for name, values in local.items()}
        stats = {name: values[:, 0] for name, values in local.items()}
        stats |= {"swapped": swapped, "round_trips": trips}
        if self.recording:
            local["log_density"] = rungs.log_density(terms).reshape(shape)
            stats |= inner_kernels.prefixed(
                [("rungs", local), ("replicas", points.by_name(replicas))]
            )
        position, log_jacobian = rungs.outward(view, points.take(replicas, np.s_[:, 0]))
        return Replicas(
            position,
            terms[:, 0, 0] + terms[:, 0, 1] - log_jacobian,
            stats,
            replicas=replicas,
            terms=terms,
            heading=heading,
            powers=state.powers,
            trips=trips,
            tunings=state.tunings,
        )

    def adapt(self, rng: Generator, target: Target, window: Window) -> "ReplicaExchange":
        view, rungs = as_view(target), self.rungs
        kernels = self._tuned_kernels(rng, view, window)
        swap_rates = window.stats["swapped"].mean(axis=(0, 1))
        powers, fence = rungs.powers, rungs.fence
        if not window.final:
            powers = ladder.respaced(powers, swap_rates, resize=self.resizes)
            recent = points.take(window.position, np.s_[:, window.stats["swapped"].shape[1] // 2 :])
            fence = self._fence(points.merge_chains(recent))
        kernels = tuple(kernels[rung] for rung in ladder.nearest_rungs(rungs.powers, powers))
        climbing = is_climbing(window.stats["log_density"], 4 * view.space.dimension)
        trips = self.trips + window.stats["round_trips"].max(axis=1).mean() / len(rungs)
        burn_in = self.burn_in
        if climbing or trips < _TRIPS_IN_BURN_IN or len(powers) != len(rungs):
            burn_in = max(burn_in, min(int(1.5 * window.elapsed), _LONGEST_BURN_IN))
        return attrs.evolve(
            self,
            rungs=Rungs(powers, kernels, fence),
            recording=not window.final,
            burn_in=burn_in,
            tunings=self.tunings + 1,
            trips=0.0 if climbing else float(trips),
            swap_rates=swap_rates,
        )

    def _tuned_kernels(self, rng: Generator, view: View, window: Window) -> tuple[Kernel, ...]:
        rungs = self.rungs
        if "rungs.log_density" not in window.stats:
            return rungs.kernels
        hidden = inner_kernels.unprefixed(window.stats, "replicas")
        flat = rungs.kernels[0].unconstrained
        replicas = hidden[points.UNNAMED] if flat else cast(view.space, hidden)
        stats = inner_kernels.unprefixed(window.stats, "rungs")
        stats["log_density"] = window.stats["rungs.log_density"]

        def tuned(rung: int) -> Kernel:
            own = attrs.evolve(
                window,
                position=points.take(replicas, np.s_[:, :, rung]),
                stats=points.take(stats, np.s_[:, :, rung]),
                temperature=window.temperature / float(rungs.powers[rung]),
            )
            return inner_kernels.adapted(rng, rungs.kernels[rung], rungs.view(view, rung), own)

        if self.shared:
            return (tuned(len(rungs) // 2),) * len(rungs)
        return tuple(tuned(rung) for rung in range(len(rungs)))

    def _fence(self, x: Points) -> Fence:
        return Fence.around(x, _REACH / np.sqrt(self.rungs.powers[-1]))

    def _state(
        self, view: View, position: Points, x: Points, terms: Array, **progress: Array
    ) -> Replicas:
        """The state with the replicas `x`, of which the coldest are at `position`."""
        shape = chains, size = points.count(position), len(self.rungs)
        cold = points.take(x, slice(None, None, size))
        return Replicas(
            position,
            np.fmax(terms[::size, :2].sum(axis=1) - self.rungs.outward(view, cold)[1], -np.inf),
            replicas=points.map_points(lambda array: _by_rung(array, shape), x),
            terms=_by_rung(terms, shape),
            heading=progress.get("heading", np.zeros(shape, np.int8)),
            powers=np.tile(self.rungs.powers, (chains, 1)),
            trips=progress.get("trips", np.zeros(chains, int)),
            tunings=np.full(chains, self.tunings),
        )

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        position = state.position
        chains, size = points.count(position), len(self.rungs)
        if not isinstance(previous, Replicas) or len(previous.trips) != chains:
            return self.start(rng, view, position)
        kept = np.s_[:, ladder.nearest_rungs(previous.powers[0], self.rungs.powers)]
        x = points.merge_chains(points.take(previous.replicas, kept))
        progress = {"heading": previous.heading[kept]}
        afresh = np.arange(chains * size) % size == 0
        if previous.tunings[0] == self.tunings:
            progress["trips"] = previous.trips
        else:
            afresh |= self.rungs.fence.wall(self.rungs.outward(view, x)[0]) < 0
        cold = points.take(self.rungs.inward(view, position), np.arange(chains).repeat(size))
        x = points.select(afresh, cold, x)
        return self._state(view, position, x, self.rungs.terms(view, x), **progress)

    def with_replicas(self, view: View, position: Points, draw: Callable[[Array], Points]) -> State:
        """`start` for the conformance kit, which can `draw` exactly at any powers."""
        chains, size = points.count(position), len(self.rungs)
        x = points.take(position, np.arange(chains).repeat(size))
        rows = np.flatnonzero(np.arange(chains * size) % size)
        for _ in range(200):
            if not len(rows):
                break
            drawn = draw(self.rungs.powers[rows % size])
            inside = self.rungs.fence.wall(drawn) == 0
            x, rows = points.put(x, rows[inside], points.take(drawn, inside)), rows[~inside]
        x = self.rungs.inward(view, x)
        return self._state(view, position, x, self.rungs.terms(view, x))

    def prepared(self, rng: Generator, view: View, position: Points) -> "ReplicaExchange":
        """With a first tuning, for chains at `position`."""
        # Every rung begins with the one kernel, which then stays shared if it never tunes.
        rungs, first = self.rungs, self.rungs.kernels[0]
        own = view_for(first, view.powered(1.0))
        kernel = adaptive.prepared(rng, first, own, rungs.inward(view, position))[0]
        kernels = tuple(kernel if each is first else each for each in rungs.kernels)
        rungs = Rungs(rungs.powers, kernels, self._fence(position))
        return attrs.evolve(self, rungs=rungs, recording=True)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        inner = adaptive.plan_of(self.rungs.kernels[0], self.rungs.view(view, 0), elapsed)
        return Plan(
            chains=inner.chains,
            burn_in=max(self.burn_in, min(inner.burn_in, _LONGEST_BURN_IN)),
            window=min(200, max(15, elapsed // 6)),
            warm_up=_WARM_UP,
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        inner, warnings = adaptive.report_of(self.rungs.kernels[0], trace)
        choices = {f"0.{name}": value for name, value in inner.items()} | {
            "kernel": f"ParallelTempering({inner['kernel']})",
            "temperatures": 1 / self.rungs.powers,
        }
        if self.swap_rates is not None:
            choices["swap_rates"] = self.swap_rates
        return choices, warnings + ([] if trace is None else self._too_few_trips(trace))

    def _too_few_trips(self, trace: Trace) -> list[str]:
        counts = trace.stats.get("round_trips")
        if counts is None or not counts.size or counts.max(axis=1).sum() >= _FEWEST_TRIPS:
            return []
        rates = trace.stats["swapped"].mean(axis=(0, 1))
        worst = int(rates.argmin())
        return [
            f"ParallelTempering made only {counts.max(axis=1).sum():.0f} round trips between its "
            "coldest and hottest rungs, so the weights of separate modes cannot be trusted. The "
            f"lowest swap rate is {rates[worst]:.2g}, at T = {1 / self.rungs.powers[worst]:.3g}. "
            "Run longer, or give it more rungs= or a lower hottest=."
        ]


def _by_rung(values: Any, shape: tuple[int, ...]) -> Array:
    """From a row for each replica to `(chains, rungs, ...)`. One number stands for all."""
    array = np.asarray(values)
    return array.reshape(*shape, *array.shape[1:]) if array.ndim else np.full(shape, array)
