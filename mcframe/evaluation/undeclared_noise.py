"""Noticing a density that differs between two calls at one point."""

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator

_HARMLESS = 1e-3  # a difference in the log density, which changes a density by 0.1%
_SINGLE = 1e-5  # of a value: what a long sum in single precision may lose, if its order changes
_FEW_BITS = 2**8  # a difference that is a whole number of roundings is a smaller number than this
_COARSE = 0.25  # a difference that does harm where the mass is, whatever its cause


def may_be_noisy(evaluator: Evaluator) -> bool:
    """False for a function that a library has compiled, which has no hidden state."""
    offered = evaluator.capabilities
    return bool(offered.has_density) and not offered.automatic_gradient


def describe_noise(evaluator: Evaluator, x: Points, *, at_the_mass: bool = False) -> str:
    """How two calls at the points `x` differ, or "" if it is by no more than rounding could.

    Threads and graphics cards add in an order that changes from call to call, so a value may jitter
    in proportion to its size. Far from the mass values are huge, and any such jitter is forgiven.
    `at_the_mass` it is forgiven only while it is harmless, so that a constant cannot hide noise.
    """
    tally, failures = evaluator.tally, evaluator.tally.failed_probes
    with tally.probing():
        first, second = evaluator.log_density(x), evaluator.log_density(x)
    with np.errstate(invalid="ignore"):
        gap = np.abs(first - second)
        jitter = _SINGLE * np.minimum(np.abs(first), np.abs(second))
        noisy = gap > _HARMLESS + (np.minimum(jitter, _COARSE) if at_the_mass else jitter)
        noisy &= ~((gap <= _COARSE) & _has_few_bits(gap))
    if tally.failed_probes > failures:  # A call that failed is not an estimate of zero.
        noisy &= np.isfinite(gap)
    if not noisy.any():
        return ""
    row = int(np.argmax(noisy))
    return (
        f"The log density of {type(evaluator.target).__name__} at {points.describe(x, row)} is "
        f"{first[row]:.10g} in one call and {second[row]:.10g} in the next"
    )


def refuse_noise(found: str, reason: str) -> None:
    """Raise an `InputError` if `describe_noise` has `found` any."""
    if found:
        raise InputError(
            f"{found}, so it is random, and {reason}. If it is the log of an unbiased estimate, "
            "declare it as mc.NoisyPosterior(prior, log_likelihood), where log_likelihood(rng, x) "
            "draws from rng, and run mc.Sampler on that with no kernel. Otherwise make it exact."
        )


def _has_few_bits(gap: Array) -> Array:
    """Whether each is a few roundings of a large term that has since cancelled."""
    steps = np.frexp(gap)[0] * _FEW_BITS
    return np.asarray(np.abs(steps - np.rint(steps)) < 1e-5)
