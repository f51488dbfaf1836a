"""The default kernel on continuous spaces: it picks and tunes public kernels, by counts alone.

1. It finds the modes, and starts the chains about them.
2. It fits a Student-t mixture to the chains, and takes Crank-Nicolson steps about that.
3. If those are inefficient and the target has a gradient, it tunes Hamiltonian steps, and keeps
   whichever gives more effective draws per evaluation.
4. If the fit stays poor, it spends part of its evaluations on slice sweeps, which need no fit.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.core.views import as_view
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.hmc.gradient_kernel import TunedGradient
from mcframe.kernels.hmc.hamiltonian import Hamiltonian
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.slice.slice import Slice
from mcframe.mode_search.first_mixture import rejoin, scatter_about_modes
from mcframe.proposals.pcn.fitted_mixture import CLOSE, FAIR, Fitted
from mcframe.statistics import covariance_factors as roots

_CHAINS = 64
_FIRST_WINDOW, _LONGEST_WINDOW, _LAST_WINDOW = 8, 256, 2
_LONGEST_FITTING = 4000
_POOR = 0.25  # the acceptance rate of independent draws below which the fit is not relied on
_WIDEST_SLICE = 1e10  # beyond which the target may be improper, and a slice have no end
_SLICE_COST = 8  # batches for each coordinate of a sweep, about


@attrs.frozen(eq=False)
class Automatic(Kernel):
    """See the module.

    Attributes:
        kernel: What takes the steps.
        fitted: The Crank-Nicolson proposal, in use or in reserve.
        gradient: The Hamiltonian kernel, once it has been tried.
        stage: "fitting", "trying gradients", or, once the choice is made, "fitted" or "gradients".
        since: The step of burn-in at which the stage began.
        end: The step at which burn-in is expected to end.
        score: The fitted steps' effective draws per evaluation, in the slowest coordinate.
        width: Each coordinate's mean absolute deviation in the last window.
        slowness: How many times longer than usual tuning takes, for want of chains.
        modes: How many were found.
        complete: Whether the search ran out of new modes.
    """

    kernel: Kernel | None = None
    fitted: Fitted | None = None
    gradient: TunedGradient | None = None
    stage: str = "fitting"
    since: int = 0
    end: int = _LONGEST_FITTING
    score: float = 0.0
    width: Array | float = 0.0
    slowness: int = 1
    modes: int = 1
    complete: bool = True

    unconstrained = True
    lockstep = True

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return self.kernel is None or self.kernel.reversible

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        return self._stepper(position).start(rng, target, position)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return self._stepper(state.position).step(rng, target, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Automatic":
        if self.stage in ("trying gradients", "gradients"):
            return self._adapt_gradient(rng, target, window)
        if self.stage == "fitted" and window.position.shape[1] < _FIRST_WINDOW:
            return self
        fitted = (self.fitted or Fitted.untuned(window.position.shape[2])).adapt(
            rng, target, window
        )
        tuned = attrs.evolve(self, fitted=fitted, kernel=_fitted_kernel(fitted, window))
        if self.stage == "fitted" or window.temperature != 1 or window.final:
            return tuned
        score = float(stationarity.efficiency(window.position).min())
        width = np.abs(window.position - window.position.mean(axis=(0, 1))).mean(axis=(0, 1))
        tuned = attrs.evolve(tuned, score=score, width=width)
        steps = (window.elapsed - self.since) / self.slowness
        spreading = not fitted.is_plain and np.max(width / (self.width + 1e-300)) > 1.12
        done = steps >= _LONGEST_FITTING or (
            not spreading and _is_done(fitted, window, steps, score, self.score)
        )
        # Gradients rarely give over 0.2 effective draws each. A fit gets a while to beat that.
        enough = 0.2 if done else float(np.interp(steps, [23, 24, 120], [0, 0.05, 0.15]))
        if (
            self.gradient is None
            and score < enough
            and fitted.rate < CLOSE
            and as_view(target).has_gradient
        ):
            return tuned._try_gradients(fitted, window.elapsed)
        return tuned._settle("fitted", window.elapsed) if done else tuned

    def _stepper(self, position: Array) -> Kernel:
        return self.kernel or MetropolisHastings(Fitted.untuned(position.shape[1]))

    def _settle(self, stage: str, elapsed: int) -> "Automatic":
        return attrs.evolve(self, stage=stage, end=elapsed + _LAST_WINDOW)

    def _try_gradients(self, fitted: Fitted, elapsed: int) -> "Automatic":
        fit = fitted.fit
        gradient = Hamiltonian(acceptance=0.85)._untuned().shaped(fit.roots[np.argmax(fit.weights)])
        gradient = attrs.evolve(gradient, slowness=self.slowness, apart=self.modes > 1)
        return attrs.evolve(
            self,
            kernel=gradient,
            gradient=gradient,
            stage="trying gradients",
            since=elapsed,
            end=elapsed + 2 * _LONGEST_FITTING,
        )

    def _adapt_gradient(self, rng: Generator, target: Target, window: Window) -> "Automatic":
        assert self.gradient is not None
        assert self.fitted is not None
        if self.stage == "gradients" and window.position.shape[1] <= _LAST_WINDOW:
            return self
        steps = max(0, window.elapsed - self.since)
        last = window.final or (self.stage != "gradients" and steps >= self.gradient.burn_in)
        gradient = self.gradient.adapt(rng, target, attrs.evolve(window, elapsed=steps, final=last))
        tuned = attrs.evolve(self, gradient=gradient, kernel=gradient)
        if last and self.stage != "gradients":
            score = stationarity.efficiency(window.position).min() / (
                1 + window.stats["n_steps"].mean()
            )
            fitted = self.fitted.adapt(rng, target, window)
            tuned = attrs.evolve(tuned, fitted=fitted)
            # Gradient steps get the benefit of the doubt: they stick less, and report failures.
            if not window.final and 3 * score < self.score and fitted.rate > 1.5 * _POOR:
                kernel = MetropolisHastings(fitted)
                return attrs.evolve(tuned, kernel=kernel, stage="fitting", since=window.elapsed)
            tuned = tuned._settle("gradients", window.elapsed)
        if self.modes > 1 and (window.final or last):
            leap = MetropolisHastings(attrs.evolve(self.fitted, leaps=1.0, walks=0.0))
            return attrs.evolve(tuned, kernel=Cycle([gradient, leap]))
        return tuned

    def _prepare(self, rng: Generator, target: Target, position: Array) -> tuple[Kernel, Array]:
        view = as_view(target)
        fit, position, complete = scatter_about_modes(rng, view, position)
        fitted = attrs.evolve(
            Fitted.untuned(fit.dimension), fit=fit, temperature=float(view.temperature)
        )
        fitted = fitted.tried(rng, view, position[:, None], view.log_density(position)[:, None])
        slowness = min(32, -(-_CHAINS // len(position)))
        prepared = Automatic(
            MetropolisHastings(fitted),
            fitted,
            end=2 * slowness * _LONGEST_FITTING,
            slowness=slowness,
            modes=fit.size,
            complete=complete,
        )
        return prepared, position

    def _regroup(self, rng: Generator, target: Target, window: Window, state: State) -> Array:
        # A chain in a wide, low mode would pass for a straggler.
        return rejoin(rng, window, state) if self.modes == 1 else np.asarray(state.position)

    def _chains(self, target: Target) -> int:
        return _CHAINS

    def _burn_in(self) -> int:
        return self.end

    def _window(self, elapsed: int) -> int:
        steps = max(0, elapsed - self.since)
        if self.gradient is not None and self.stage in ("trying gradients", "gradients"):
            return self.gradient._window(steps)
        return min(steps + _FIRST_WINDOW * self.slowness, _LONGEST_WINDOW * self.slowness)

    def _doubts(self, trace: Trace) -> list[str]:
        if self.complete:
            return []
        return [
            f"The search stopped at {self.modes} modes and was still finding more, so some "
            "mass may have been missed. Use ParallelTempering or SmcSampler."
        ]

    def _report(self) -> dict[str, object]:
        if self.gradient is not None and self.stage in ("trying gradients", "gradients"):
            return {**self.gradient._report(), "modes": self.modes}
        if self.fitted is None:
            return {"kernel": "MetropolisHastings(CrankNicolson)"}
        return {
            "kernel": "MetropolisHastings(CrankNicolson)"
            + " and Slice" * isinstance(self.kernel, Mixture),
            "modes": self.modes,
            "components": self.fitted.fit.size,
            "independent_share": self.fitted.leaps,
            "independent_acceptance": self.fitted.rate,
        }


def _is_done(fitted: Fitted, window: Window, steps: float, score: float, last_score: float) -> bool:
    """Whether more fitting would be wasted."""
    if stationarity.is_unsettled(
        window.stats["log_density"], fitted.fit.dimension, apart=fitted.fit.size > 1
    ):
        return False
    if fitted.rate >= FAIR and score > (0.35 if steps < 24 else 0.2):
        # Skew or heavy tails need a longer look, as the chains take time to reach into them.
        return steps >= ((8 if fitted.rate >= CLOSE else 24) if fitted.is_plain else 100)
    return steps >= 100 and steps * score >= 20 and score < 1.2 * last_score


def _fitted_kernel(fitted: Fitted, window: Window) -> Kernel:
    """Crank-Nicolson steps and, if the fit is poor, slice sweeps at up to the same cost."""
    kernel, fit = MetropolisHastings(fitted), fitted.fit
    if fitted.rate >= _POOR or window.elapsed < 50:
        return kernel
    # The sd of each coordinate given the others, which is what a slice along it spans.
    widths = 3 / roots.marginal_sd(fit.inverses[np.argmax(fit.weights)])
    if widths.max() > _WIDEST_SLICE:
        return kernel
    return Mixture([kernel, Slice(width=widths)], [_SLICE_COST * fit.dimension, 1])
