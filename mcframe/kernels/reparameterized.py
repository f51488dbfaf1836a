"""Any continuous kernel, in coordinates that burn-in learns."""

from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, stationarity
from mcframe.adaptation.adaptive import Plan
from mcframe.adaptation.coordinates import Sample, scales_of, without_funnels, without_skew
from mcframe.adaptation.gradients import (
    Differenced,
    draws_with_gradients,
    follows_gradients,
    spent_in,
)
from mcframe.adaptation.mass_matrix import fisher_divergence, fit_diagonal, fit_linear
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.composite import subkernels
from mcframe.kernels.composite.delegate import Delegate
from mcframe.plugins.registry import resolve
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Composed, Transformed

# Factors by which new coordinates lower the divergence: enough to prolong burn-in, and so much
# that what the kernel has learned in the old ones is of no use.
_BETTER, _FAR_BETTER = 1.3, 4.0
_SETTLING, _LONGEST_BURN_IN = 30, 2000  # steps
_THRIFT = 1.5  # the gradients spent on steps, for each that is spent on learning from them


def _as_kernel(kernel: Kernel | str) -> Kernel:
    result: Kernel = resolve("kernel", kernel)
    if not result.unconstrained:
        raise InputError(
            f"Reparameterized needs a kernel that works in unconstrained coordinates, and "
            f"{result!r:.80} does not. Use one such as mc.Hamiltonian() or mc.Slice(), or set "
            "unconstrained = True on your own."
        )
    return result


@attrs.frozen(eq=False)
class Reparameterized(Delegate):
    """Run a kernel in coordinates in which the target is nearly a standard normal.

    Burn-in learns them from the gradient, or from finite differences if there is none, and then
    freezes them. It finds the scale parameters of a hierarchical model and standardises their
    effects, which removes a funnel with no rewriting; it then takes out skew, and correlations.
    A layer is kept only if it lowers the Fisher divergence from a standard normal.

    `info["scales"]` lists the unconstrained coordinates that were found to be scales, and
    `info["metric"]` is the form of the linear layer.

    Args:
        kernel: A kernel that works in unconstrained coordinates, or its name.
    """

    kernel: Kernel = attrs.field(converter=_as_kernel)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Any:
        return InCoordinates(self.kernel, self.kernel).adapt(rng, target, window)

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        kernel, position = adaptive.prepared(rng, self.kernel, view, position)
        rescue = adaptive.plan_of(kernel, view).rescue
        return InCoordinates(kernel, self.kernel, rescue=rescue), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return attrs.evolve(super().plan_burn_in(view, elapsed), tunes=True)


@attrs.frozen(eq=False)
class _Mapped(State):
    """A state that holds the inner kernel's too, in its working coordinates."""

    working: State = attrs.field(kw_only=True)


@attrs.frozen(eq=False)
class InCoordinates(Delegate):
    """What `Reparameterized` becomes.

    Attributes:
        untuned: The kernel to begin again with, when the coordinates have changed much.
        rescue: Whether a chain far below the others is known to be lost.
        burn_in: The least that the coordinates need.
        divergence: That of the last window, in the coordinates in which it was run.
        since: The step at which the kernel last began again.
        debt: The gradients that steps must spend before funnels are next looked for.
        sought: The step at which they last were. They are not again before twice as many.
    """

    untuned: Kernel
    transform: Composed = attrs.field(factory=Composed)
    rescue: bool = False
    burn_in: int = 0
    divergence: float = np.inf
    since: int = 0
    debt: int = 0
    sought: int = 0

    @property
    def scales(self) -> Array:
        """The coordinates that have been found to be scales."""
        return np.unique(
            [each for layer in self.transform.layers for each in scales_of(layer)]
        ).astype(int)

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        view = Transformed(as_view(target), self.transform)
        working = self.kernel.start(rng, view, points.read_only(view.inward(position)))
        log_jacobian = view.outward(working.position)[1]
        return _Mapped(position, working.log_density - log_jacobian, working=working)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> _Mapped:
        inner = Transformed(view, self.transform)
        z = inner.inward(state.position)
        kept = previous.working if isinstance(previous, _Mapped) else None
        log_density = state.log_density + inner.outward(z)[1]
        working = subkernels.enter(rng, self.kernel, inner, z, log_density, kept)
        return _Mapped(state.position, state.log_density, working=working)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view = as_view(target)
        if not isinstance(state, _Mapped):
            state = self.restart_chains(rng, view, state, None)
        inner = Transformed(view, self.transform)
        after = self.kernel.step(rng, inner, state.working)
        x, log_density = subkernels.back_from(inner, state.working.position, after, state.position)
        return _Mapped(x, log_density, after.stats, working=after)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        view = as_view(target)
        tuned = attrs.evolve(self, debt=self.debt - spent_in(window, view))
        # The last window changes no map, so that the kernel that is kept has been run in it.
        if not window.final and (follows_gradients(window) or tuned.is_due(window)):
            tuned = tuned.relearned(rng, view, window)
        inner = Transformed(view, tuned.transform)
        own = subkernels.window_within(window, inner)
        own = attrs.evolve(own, elapsed=max(0, window.elapsed - tuned.since))
        return attrs.evolve(tuned, kernel=adaptive.adapted(rng, tuned.kernel, inner, own))

    def is_due(self, window: Window) -> bool:
        """Whether funnels are to be looked for."""
        return self.debt <= 0 and window.elapsed >= 2 * self.sought

    def relearned(self, rng: Generator, view: View, window: Window) -> Self:
        """With the coordinates that this window shows, unless the present ones are better."""
        dimension, nimble = view.space.dimension, follows_gradients(window)
        chains = ~(stragglers(window.stats["log_density"], dimension) & self.rescue)
        plain = Sample(*draws_with_gradients(view, window, chains))
        if fit_diagonal(plain.x, plain.gradients) is None:
            return self
        funnels = filter(scales_of, self.transform.layers)
        sample, debt, sought = plain.through(*funnels), self.debt, self.sought
        if self.is_due(window):
            own = subkernels.window_within(window, Transformed(view, self.transform))
            found, cost = without_funnels(
                rng,
                Differenced.over(view, window.position),
                plain,
                settled=stationarity.has_settled(own),
            )
            sample = min(found, sample, key=Sample.divergence)
            debt, sought = int(_THRIFT * (cost + len(plain.x))), window.elapsed
        draws = stationarity.spread_out(window.position[chains], 2**21 // max(1024, dimension))
        effective = len(draws) * (1 + stationarity.efficiency(draws).mean() * (draws.shape[1] - 1))
        sample = without_skew(sample, points.merge_chains(draws), float(effective), lighten=nimble)
        if (linear := fit_linear(sample.x, sample.gradients)) is None:
            return attrs.evolve(self, debt=debt, sought=sought)
        before, after = (
            dimension + fisher_divergence(each.x, each.gradients)
            for each in (plain.through(*self.transform.layers), sample.through(linear))
        )
        improving = self.divergence > _BETTER * before or before > _FAR_BETTER * after
        # Other kernels learn slowly, so their coordinates change only for a clear gain.
        afresh = before > (_FAR_BETTER if nimble else _FAR_BETTER / 2) * after
        if not (afresh or nimble):
            return attrs.evolve(self, debt=debt, sought=sought)
        wanted = min(window.elapsed * 5 // 4 + _SETTLING, _LONGEST_BURN_IN)
        return attrs.evolve(
            self,
            kernel=self.untuned if afresh else self.kernel,
            since=window.elapsed if afresh else self.since,
            transform=Composed((*sample.layers, linear)),
            burn_in=max(self.burn_in, wanted * improving),
            divergence=before,
            debt=debt,
            sought=sought,
        )

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        plan = super().plan_burn_in(view, max(0, elapsed - self.since))
        burn_in, rescue = max(self.since + plan.burn_in, self.burn_in), plan.rescue or self.rescue
        return attrs.evolve(plan, burn_in=burn_in, rescue=rescue, tunes=True)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = super().report_run(trace)
        layers = self.transform.layers
        if layers and isinstance(layers[-1], Linear):
            choices["metric"] = layers[-1].form
        return {**choices, "scales": self.scales}, warnings
