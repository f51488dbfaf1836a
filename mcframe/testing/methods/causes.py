"""Putting a failure in plain words, with its likely cause."""

from typing import NamedTuple

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.spaces import Interval, Positive, Simplex
from mcframe.spaces.variables import variables_of
from mcframe.testing.methods.balance import BALANCE, INVARIANCE
from mcframe.testing.methods.chain_independence import BLINDNESS, SHARING
from mcframe.testing.methods.evidence import Score
from mcframe.testing.methods.features import flatten
from mcframe.testing.methods.subject import Subject
from mcframe.testing.report import Failure

_TERM = "log q(x|y) - log q(y|x)"
_FACTORS = np.concatenate([[-1.0, 0.0], np.geomspace(0.1, 10, 231)])
_NUMBERS = 200_000  # coordinates proposed in the search for a cause
_CLIPPING = (
    "It looks like clipping at a bound, which piles proposals on one value that no move leads "
    "back from alike. Return the point as it is, to be rejected, or reflect it."
)
_CIRCLING = (
    "A rotation, a persistent direction or updates in a fixed order do that. If it is meant, the "
    "kernel must not claim reversible = True."
)


class Proposed(NamedTuple):
    """Exact draws and a proposal from each, in the proposal's coordinates."""

    x: Points
    y: Points
    hastings: Array


def propose(subject: Subject, n: int) -> Proposed | None:
    """What the kernel's proposal offers, if it has one."""
    if not isinstance(subject.kernel, MetropolisHastings):
        return None
    x = subject.draw(subject.chains or n)
    y, hastings = subject.kernel.proposal.propose(subject.rng, x)
    return Proposed(x, y, np.broadcast_to(hastings, points.count(x)))


def refuse_clipping(subject: Subject) -> None:
    """Fail a proposal that lands right on a bound. Only the open space hides that fault."""
    moves = None if subject.kernel.unconstrained else propose(subject, 4096)
    if moves is None:
        return
    for name, part in variables_of(subject.distribution.space).items():
        if isinstance(part, Interval | Positive | Simplex):
            y = points.by_name(moves.y)[name]
            bounds = (y == getattr(part, "low", 0)) | (y == getattr(part, "high", np.inf))
            hits = points.rows(bounds & np.isfinite(y)).any(axis=1) & np.isfinite(moves.hastings)
            if hits.sum() >= 10:
                raise Failure(
                    BALANCE,
                    f"{hits.mean():.1%} of the proposals lie exactly on a bound of {name}. "
                    f"{_CLIPPING}",
                )


def explain(subject: Subject, proven: list[Score], *, reversible: bool) -> Failure:
    """The failure that these scores prove, with its likely cause."""
    order = (SHARING, BLINDNESS, INVARIANCE, BALANCE)
    score = min(proven, key=lambda each: order.index(each.tests))
    drift = [each for each in proven if each.tests == INVARIANCE]
    if drift and (subject.kernel.ensemble or subject.kernel.lockstep):
        # Sums that shift also spread out, so only a larger score points to sharing.
        score = max(score, drift[0], key=lambda each: abs(each.z))
    return Failure(score.tests, _in_words(subject, score, reversible))


def _in_words(subject: Subject, score: Score, reversible: bool) -> str:
    z = f"(z = {abs(score.z):.1f})"
    if score.tests == SHARING and subject.kernel.ensemble:
        return (
            f"Chains that begin independent end tied, in {score.about} {z}. Either they share "
            "random numbers, such as one uniform for the accept step, or a chain is moved by a "
            "statistic of the ensemble that includes itself or others that move with it."
        )
    if score.tests == SHARING:
        return (
            f"The chains share random numbers: they are tied in {score.about} {z}. Draw one for "
            "each chain, as in rng.random(n) for rng.random(). If the whole batch is meant to "
            "share a choice that keeps the target whichever way it falls, such as a trajectory's "
            "length, set lockstep = True."
        )
    if score.tests == BLINDNESS:
        return (
            f"A chain's move depends on where the other chains are {z}. Is a sum or a mean taken "
            "over the batch's axis? If that is meant, set ensemble = True on a kernel."
        )
    cause = _proposal_cause(subject)
    if score.tests == BALANCE:
        return (
            f"Detailed balance fails: probability flows in a circle between {score.about} {z}, "
            f"though no change of the target was seen. {cause or _CIRCLING}"
        )
    broken = "Detailed balance and invariance fail" if reversible else "Invariance fails"
    return (
        f"{broken}: from exact draws, {score.about} {'rises' if score.z > 0 else 'falls'} {z}, so "
        f"the chains would settle on the wrong distribution. {cause or _general(subject)}"
    )


def _general(subject: Subject) -> str:
    hint = (
        "Check the acceptance ratio for a missing or reversed Hastings term or Jacobian, any "
        "exact conditional against the density, and whatever the state caches."
    )
    if subject.kernel.ensemble:
        hint += " In an ensemble, move a chain only by others that stay put meanwhile."
    if subject.warm_up:
        return f"{hint} The warm-up of {subject.warm_up} steps may also be too short."
    return f"{hint} If start leaves hidden state out of equilibrium, pass warm_up=."


def _proposal_cause(subject: Subject) -> str | None:
    moves = propose(subject, max(2000, _NUMBERS // subject.distribution.space.dimension))
    if moves is None:
        return None
    x, y = flatten(moves.x), flatten(moves.y)
    if subject.distribution.space.continuous:
        counts = np.unique(y[x != y], return_counts=True)[1]
        if counts.max(initial=0) > 10 + len(x) / 2000:
            return _CLIPPING
    log_density = subject.view.log_density(moves.y)
    if np.any(np.abs(moves.hastings) > 1e-9):
        return _wrong_factor(subject, moves, log_density)
    missing = (
        f"The Hastings term is missing: it is always 0, but the proposal is not symmetric. Return "
        f"{_TERM}."
    )
    steps = np.nan_to_num(y - x.astype(float))
    lean = np.abs(np.sign(steps).sum(axis=0)) / np.sqrt(1 + np.count_nonzero(steps, axis=0))
    if np.all(log_density > -np.inf) and _is_bounded(subject):
        missing += (
            " No proposal ever left the support: if it redraws until inside, return the first "
            "draw instead, and let it be rejected."
        )
    if lean.max() > 4:
        size = (steps.mean(axis=0) / x.std(axis=0))[np.argmax(lean)]
        missing += f" Its steps drift, by {size:.2g} sd on average."
    return missing


def _is_bounded(subject: Subject) -> bool:
    x = subject.draw(256)
    far = [points.map_points(lambda a, by=by: a + by, x) for by in (-1000, 1000)]
    space = subject.view.space
    return not all(space.contains(each).any() for each in far)


def _wrong_factor(subject: Subject, moves: Proposed, log_density: Array) -> str:
    """Find the multiple of the Hastings term under which the features would balance."""
    usable = (log_density > -np.inf) & np.isfinite(moves.hastings)
    x, y = points.take(moves.x, usable), points.take(moves.y, usable)
    here, there, term = subject.view.log_density(x), log_density[usable], moves.hastings[usable]
    change = subject.features(subject.own(y), there) - subject.features(subject.own(x), here)
    squares, ratio, term = change**2, np.float32(there - here), term.astype(np.float32)
    misfit = []
    for factor in _FACTORS.tolist():
        chance = np.exp(np.clip(ratio + factor * term, -30, 0))
        misfit.append(np.abs(change @ chance / np.sqrt(squares @ chance**2 + 1)).max())
    fits = np.array(misfit) < min(4.5, min(misfit) + 1.5)
    factor = float(_FACTORS[np.argmin(misfit)])
    if fits[0] and not fits[2:].any():
        return f"The Hastings term is reversed: with the other sign, balance holds. Return {_TERM}."
    if fits[1]:
        return "The Hastings term should be 0: without it, balance holds."
    if fits[np.argmin(np.abs(_FACTORS - 1))]:
        return f"The Hastings term is near {_TERM}, but not exactly that."
    if not fits.any():
        return f"The Hastings term does not match the way that y is drawn. It must be {_TERM}."
    return (
        f"The Hastings term is about {1 / factor:.0%} of what it should be. Look for a wrong "
        "constant, or a Jacobian whose exponent is off."
    )
