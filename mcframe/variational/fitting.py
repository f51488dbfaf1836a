"""Fitting a Gaussian to a target by maximising the evidence lower bound."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import chdtri, softmax

from mcframe.adaptation.angle_cuts import scanned
from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.target import Target
from mcframe.core.types import Array, Seed
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.current_run import begin_run
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.target_checks import probe_target
from mcframe.evaluation.views import TargetView, View
from mcframe.inputs.memory import explaining_memory_errors, require_memory
from mcframe.inputs.validation import as_generator, unknown_name
from mcframe.mode_search import Mode, find_modes
from mcframe.samplers.loop.conclusion import warn_of_nans
from mcframe.samplers.mcmc.starts import starting_points
from mcframe.spaces.variables import variables_of
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics import pareto
from mcframe.targets.conversion import as_target
from mcframe.variational.approximation import Approximation
from mcframe.variational.assessment import (
    elbo_from,
    fresh_log_weights,
    refined_pareto_k,
    settle_by_curvature,
)
from mcframe.variational.gaussian import Gaussian
from mcframe.variational.objective import Optimum, base_draws, maximise

_FAMILIES = ("full-rank", "mean-field")
_STARTS = 16
_FEWEST_DRAWS, _MOST_DRAWS = 256, 16_384
_MOST_WORK = 100_000  # evaluations for one gradient of the bound, past which draws are not added
_MOST_NUMBERS = 2**21  # in the base draws, likewise
_MISSED_MASS = 0.02


def fit(
    target: Any, family: str = "full-rank", *, rng: Seed | None = None, init: Any = None
) -> Approximation:
    """The Gaussian q, in unconstrained coordinates, that maximises E_q[log p - log q].

    The search starts from Laplace's approximation at the heaviest mode that is found. It uses the
    target's gradient if there is one, and finite differences if not. There is nothing to tune.

    A `ConvergenceWarning` says that the Pareto k is over 0.7 (Yao, Vehtari, Simpson and Gelman
    2018), that the optimiser did not converge, or that the target has a mode which q leaves out.

    Args:
        target: A target on a continuous space, a SciPy distribution, or a dict of those by name.
        family: `"full-rank"`; or `"mean-field"`, with independent coordinates, which is cheaper
            in many dimensions but too narrow wherever they are correlated.
        rng: A seed or a generator. The same seed gives the same bits.
        init: Where to look for modes: one point, several, or a distribution to draw them from.

    Returns:
        A normalised distribution on the target's space, with `.elbo` and `.pareto_k`.
    """
    begin_run()
    target = as_target(target)
    _check(target, family)
    generator = as_generator(rng)
    # The search may meet NaNs at extreme points, which deserves no warning. So the fit is judged
    # with a second evaluator, whose NaNs are counted apart.
    searching, judging = Evaluator(target), Evaluator(target)
    with np.errstate(all="ignore"), explaining_memory_errors("Fit fewer dimensions."):
        starts = starting_points(generator, searching, init, None, _STARTS)
        probe_target(searching, starts)
        space = scanned(TargetView(searching), starts)
        view, judge = (unconstrained(TargetView(e), space) for e in (searching, judging))
        modes = find_modes(view, view.inward(starts))
        optimum = _optimise(generator, view, modes[0], family)
        gaussian = optimum.gaussian
        log_weights = fresh_log_weights(generator, judge, gaussian)
        k, log_weights = refined_pareto_k(generator, judge, gaussian, log_weights)
        if family == "mean-field":
            k = settle_by_curvature(k, modes[0].root)
        elbo = elbo_from(log_weights)
        problems = _fit_warnings(optimum, k, log_weights, family) + _missed_modes(
            view, gaussian, modes
        )
    warn_of_nans(judging.tally)
    if problems:
        warn("\n".join(["The variational fit cannot be trusted.", *problems]))
    return Approximation(
        space,
        gaussian,
        family=family,
        elbo=attrs.evolve(elbo, warnings=problems),
        pareto_k=k,
        converged=optimum.converged,
        evaluations=searching.tally.evaluations + judging.tally.evaluations,
    )


def _check(target: Target, family: str) -> None:
    if family not in _FAMILIES:
        raise unknown_name("variational family", family, _FAMILIES)
    for name, part in variables_of(target.space).items():
        if not part.continuous:
            raise InputError(
                f"A Gaussian cannot approximate {name!r}, as {part!r} is not continuous. Sum that "
                "variable out of the density, or use mc.Sampler."
            )
    if not capabilities_of(target).has_density:
        raise InputError(f"{type(target).__name__} has no density to fit. Define log_density(x).")
    if family == "full-rank":
        d = target.space.dimension
        # The base draws, their slopes, and the optimiser's history of d²/2 parameters.
        require_memory(300 * d * d, f"A full-rank fit in {d:,} dimensions", 'Use "mean-field".')


def _optimise(rng: Generator, view: View, mode: Mode, family: str) -> Optimum:
    """Maximise the bound, on more base draws for as long as fresh ones show it to be overfitted."""
    d = len(mode.centre)
    if family == "full-rank":
        gaussian, n = Gaussian(mode.centre, mode.factor), max(_FEWEST_DRAWS, 4 * d)
    else:
        # For a Gaussian target the best variances are the conditional ones.
        inverse = roots.invert(mode.root)
        gaussian = Gaussian(mode.centre, 1 / roots.marginal_sd(inverse.T))
        n = min(max(_FEWEST_DRAWS, 4 * d), 4 * _FEWEST_DRAWS)
    most = _MOST_DRAWS if view.has_gradient else min(_MOST_DRAWS, _MOST_WORK // (2 * d))
    most = min(most, _MOST_NUMBERS // d)
    while True:
        optimum = maximise(view, gaussian, base_draws(rng, n, d), mode.root)
        gaussian, n = optimum.gaussian, 4 * n
        if not optimum.converged or n > most:
            return optimum
        fresh = elbo_from(fresh_log_weights(rng, view, gaussian))
        if not abs(optimum.bound - fresh.value) > 0.01 * math.sqrt(d) + 2 * fresh.error:
            return optimum


def _fit_warnings(optimum: Optimum, k: float, log_weights: Array, family: str) -> list[str]:
    """Warnings for impossible draws, an optimiser that did not converge, and a high Pareto k."""
    found = []
    if impossible := np.count_nonzero(log_weights == -np.inf):
        found.append(
            f"The target's density is 0 at {impossible:,} of its {len(log_weights):,} draws, so "
            "the ELBO is -inf. Declare any bounds in the space, as with mc.Positive or mc.Interval."
        )
    if not optimum.converged:
        found.append(
            f"The optimiser did not converge: the ELBO still has a slope of {optimum.slope:.2g}. "
            "Check that the target is proper, smooth, and above 0 all over its space."
        )
    if not k <= pareto.RELIABLE:
        remedy = 'Try family="full-rank", or use' if family == "mean-field" else "Use"
        found.append(
            f"Its Pareto k is {k:.2f}, over {pareto.RELIABLE}: the target has mass that the fit "
            f"all but misses, so its tails are too light. {remedy} mc.Sampler, which learns "
            "coordinates that remove funnels and skew."
        )
    return found


def _missed_modes(view: View, gaussian: Gaussian, modes: Sequence[Mode]) -> list[str]:
    """A warning for modes that q never draws near, which the Pareto k therefore cannot detect."""
    z = gaussian.standardise(np.array([mode.centre for mode in modes]))
    far = np.vecdot(z, z) > chdtri(z.shape[1], 1e-4)
    missed = float(softmax([mode.log_mass for mode in modes])[far].sum())
    if far.all() or not missed > _MISSED_MASS:
        return []
    where = points.describe(view.outward(modes[int(np.argmax(far))].peak[None])[0], 0)
    return [
        f"It leaves out modes with about {missed:.0%} of the mass, such as one at {where}. One "
        "Gaussian cannot cover separate modes: sample with mc.Sampler or mc.SmcSampler."
    ]
