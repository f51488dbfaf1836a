"""What chains check about noise: that the kernel is right for it, and that it is not too large."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.target_checks import noise_near, probe_target
from mcframe.evaluation.undeclared_noise import describe_noise, may_be_noisy, refuse_noise
from mcframe.evaluation.views import View
from mcframe.kernels.pseudo_marginal.suitability import (
    has_users_part,
    objection_by_trial,
    objection_to,
)
from mcframe.samplers.noise_level import NO_SEARCH, REMEDY, examine_noise
from mcframe.targets.noisy_evaluator import NoisyEvaluator

_NOISE, _FAULTS = "noise", "noise_faults"  # in a trace's info
_COMPARED = 4  # chains, at which an exact density is computed twice more after burn-in
_LARGE = 2.0  # an sd of the log estimate, at which chains are 20 times slower than at 1
_LONG_STAY, _SHORTEST_STAY = 0.1, 30  # a share of a chain's draws, and a number of them


@attrs.frozen(eq=False)
class NoiseChecks:
    """The checks of one run.

    Attributes:
        evaluator: Of the target, which may or may not be declared noisy.
        kernel: As it was given.
        view: The target as that kernel sees it.
    """

    evaluator: Evaluator
    kernel: Kernel
    view: View

    def __attrs_post_init__(self) -> None:
        if self.evaluator.is_noisy:
            _refuse_kernel(objection_to(self.kernel))

    def at_start(self, x: Points) -> None:
        """Test the target's functions, and refuse noise unless the kernel is right for it."""
        evaluator, objection = self.evaluator, objection_to(self.kernel)
        probe_target(evaluator, x, needs_exact=objection)
        if objection or not has_users_part(self.kernel):
            return
        if evaluator.is_noisy:
            _refuse_kernel(self._trial(x))
        elif (found := noise_near(evaluator, x)) and (objection := self._trial(x)):
            refuse_noise(found, objection)

    def after_burn_in(self, rng: Generator, x: Points) -> dict[str, Any]:
        """Entries for the trace's info, from the noise about chains that have reached the mass."""
        evaluator = self.evaluator
        if not isinstance(evaluator, NoisyEvaluator):
            if may_be_noisy(evaluator) and (objection := objection_to(self.kernel)):
                some = points.take(x, slice(_COMPARED))
                refuse_noise(describe_noise(evaluator, some, at_the_mass=True), objection)
            return {}
        noise, faults = examine_noise(rng, evaluator, x)
        info = {**NO_SEARCH, "tails": "not checked: the density is noisy", _NOISE: noise}
        return info | ({_FAULTS: faults} if faults else {})

    def _trial(self, x: Points) -> str:
        return objection_by_trial(self.kernel, self.view, points.read_only(self.view.inward(x)))


def noise_warnings(trace: Trace) -> list[str]:
    """What `NoiseChecks` found, and whether large noise has then made a chain stick."""
    if trace.info.get("search") != NO_SEARCH["search"] or 0 in trace.shape:
        return []
    found, noise = list(trace.info.get(_FAULTS, ())), trace.info[_NOISE]
    levels = np.asarray(trace.stats["log_density"])
    if np.isneginf(levels).any():
        found.append(
            "Some chains had found no estimate of the likelihood above 0 by the end of burn-in, so "
            f"their draws are not of the posterior. Give another init. {REMEDY}"
        )
    elif noise > _LARGE:
        # A change of coordinates may change the last bits of an estimate that is kept.
        moved = ~np.isclose(levels[:, 1:], levels[:, :-1], rtol=1e-12, atol=1e-12)
        ends = np.flatnonzero(np.pad(moved, ((0, 0), (1, 1)), constant_values=True))
        stay = int(np.diff(ends).max())
        if stay >= max(_SHORTEST_STAY / trace.info["thin"], _LONG_STAY * trace.shape[1]):
            found.append(
                f"The estimate of the likelihood is too noisy: its log has an sd of {noise:.2g}, "
                f"and a chain stuck at one lucky estimate for {stay:,} of its {trace.shape[1]:,} "
                f"draws, so the error bars may be too small. {REMEDY} That takes about "
                f"{noise**2:.0f} times as many."
            )
    return found


def _refuse_kernel(objection: str) -> None:
    if objection:
        raise InputError(
            f"This kernel is not right for a NoisyPosterior: {objection}. Leave the kernel out, or "
            "use mc.MetropolisHastings, which may also update every block of mc.Gibbs."
        )
