"""The Metropolis-Hastings kernel."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.adaptive import AdaptiveKernel, AdaptiveProposal, Plan, plan_of
from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Proposal
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, as_view
from mcframe.plugins.registry import resolve
from mcframe.proposals.pcn.fitted_mixture import FittedMixture


def accept(rng: Generator, log_ratio: Array) -> Array:
    """True with probability min(1, exp(log_ratio)), for each chain alone. NaN is never accepted."""
    return rng.standard_exponential(len(log_ratio)) > -log_ratio


def _as_proposal(proposal: Proposal | str) -> Proposal:
    result: Proposal = resolve("proposal", proposal)
    return result


@attrs.frozen
class MetropolisHastings(AdaptiveKernel):
    """Accept a proposed y with probability min(1, π(y) q(x|y) / (π(x) q(y|x))).

    Args:
        proposal: A `Proposal`, or the name of one.
    """

    proposal: Proposal = attrs.field(converter=_as_proposal)

    reversible = True

    @property
    def unconstrained(self) -> bool:  # type: ignore[override]
        return self.proposal.unconstrained

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        return self.proposal.lockstep

    def step(self, rng: Generator, target: Target, state: State) -> State:
        x, here = state.position, state.log_density
        result = self.proposal.propose(rng, dict(x) if type(x) is dict else x)
        try:
            y, hastings = result
            plain = y.shape == x.shape and hastings.shape == here.shape
        except (AttributeError, TypeError, ValueError):
            plain = False
        if not plain:
            y, hastings = checked_proposal(self.proposal, result, state)
        there = as_view(target).log_density(y)
        accepted = accept(rng, there - here + hastings)
        return State(
            points.select(accepted, y, x),
            np.where(accepted, there, here),
            {"accepted": accepted},
        )

    def adapt(self, rng: Generator, target: Target, window: Window) -> "MetropolisHastings":
        tuned = self.proposal.adapt(rng, target, window)
        if not isinstance(tuned, Proposal):
            raise InputError(
                f"{type(self.proposal).__name__}.adapt must return a Proposal, not {tuned!r}."
            )
        return self if tuned is self.proposal else attrs.evolve(self, proposal=tuned)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return plan_of(self.proposal, view, elapsed)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        proposal = self.proposal
        name = (
            proposal.report_name()
            if isinstance(proposal, AdaptiveProposal)
            else type(proposal).__name__
        )
        choices: dict[str, Any] = {"kernel": f"MetropolisHastings({name})"}
        if isinstance(mixture := parameters_of(self), FittedMixture):
            choices |= {
                "components": mixture.fit.size,
                "independent_share": mixture.shares.independent,
                "independent_acceptance": mixture.rate,
            }
        return choices, []


def checked_proposal(proposal: Proposal, result: Any, state: State) -> tuple[Points, Any]:
    """What the proposal returned, if it is points like the state's and their Hastings terms."""
    name = type(proposal).__name__
    if not (isinstance(result, tuple) and len(result) == 2 and result[1] is not None):
        raise InputError(
            f"{name}.propose must return (y, log q(x|y) - log q(y|x)). For a symmetric "
            "proposal, the second is np.zeros(len(x))."
        )
    y, hastings = result
    if points.layout(y) != points.layout(state.position):
        raise InputError(
            f"{name}.propose was given points of shape {points.layout(state.position)} and "
            f"returned {points.layout(y)}. They must match."
        )
    if np.shape(hastings) not in (state.log_density.shape, ()):
        raise InputError(
            f"{name}.propose returned a Hastings term of shape {np.shape(hastings)}, not "
            f"{state.log_density.shape}. Sum it over each point's coordinates."
        )
    return y, hastings
