"""Independent draws of a Bayesian network that meet its evidence by weighting or by rejection."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.average import with_doubts
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.estimators.weights import relative_weights
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.model import coded
from mcframe.graphical.models.query import SMALL, DirectedQuery
from mcframe.graphical.models.support import ImpossibleEvidenceError
from mcframe.graphical.sampling.rejection import Matches, batch_size
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import Stream
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.spaces import Real
from mcframe.statistics.resampling import kish

_FEW = 100  # effective draws
_UNNOTICED = 0.01  # the share of the evidence's probability that a run may miss in silence
_SMALLEST_BATCH = 4096
_REMEDY = "Take more draws, or use JunctionTree or mc.Sampler, which start from the evidence."


def _as_directed(model: Any) -> BayesianNetwork:
    if not isinstance(model, BayesianNetwork):
        raise InputError(
            f"Drawing parents first needs a BayesianNetwork, not {model!r:.80}. For an undirected "
            "model, use mc.Sampler(model) or JunctionTree(model)."
        )
    return model


@attrs.frozen(eq=False)
class LikelihoodWeighting(Pipeline):
    """Draws parents first with the evidence held, weighted by Π p(observed | its parents).

    Shachter and Peot (1989); Fung and Chang (1989). The mean weight is unbiased for the probability
    of the evidence, whose logarithm is in `trace.estimates["log_evidence"]`.
    """

    model: BayesianNetwork = attrs.field(converter=_as_directed)

    def make_engine(self, context: Context) -> Engine[Any]:
        return _WeightingEngine(self.model, context)


@attrs.frozen(eq=False)
class EvidenceRejection(Pipeline):
    """Draws parents first, and keeps the draws that agree with the evidence (Henrion 1988).

    `draws` counts those kept. The share kept estimates the probability of the evidence, whose
    logarithm is in `trace.estimates["log_evidence"]`. Evidence rarer than about 1 in 100,000 is a
    `SamplingError`.
    """

    model: BayesianNetwork = attrs.field(converter=_as_directed)

    def make_engine(self, context: Context) -> Engine[Any]:
        return _EvidenceRejectionEngine(self.model, context)


@attrs.frozen(eq=False)
class _Drawn:
    """How far a run has come.

    Attributes:
        stream: The count of draws, and any that are drawn but not yet recorded. Their codes are one
            array `(n, variables)`, beside each draw's weight or the number of its try.
        any_weight: For weighting, whether some draw had a weight above 0.
        matches: For rejection, the counts of all draws that were tried and kept.
        tried: For rejection, the tries up to the last draw that was recorded.
    """

    stream: Stream = attrs.field(factory=Stream)
    any_weight: bool = False
    matches: Matches = attrs.field(factory=Matches)
    tried: int = 0


class _ForwardEngine(Engine[_Drawn]):
    """What the two samplers share. Both draw each variable after its parents."""

    def __init__(self, model: BayesianNetwork, context: Context) -> None:
        query = coded(model).query
        assert isinstance(query, DirectedQuery)
        self.model, self.query, self.space = model, query, model.space
        self.tally, self.earlier = context.tally, context.earlier

    def begin(self, rng: Generator, init: Any) -> _Drawn:
        self.query.refuse_if_impossible()
        return _Drawn(any_weight=self.earlier is not None)

    def count(self, carry: _Drawn) -> int:
        return carry.stream.count

    def _row(self, codes: Array) -> dict[str, Array]:
        return dict(coded(self.model).decode(codes.T[:, None]))

    def _trace(self, recorded: Draws, **info: Any) -> Trace:
        # These diagnostics count draws and not moves, so no tree is needed to excuse a rare state.
        names = list(self.model.states)
        fixed = [names[each] for each in np.flatnonzero(self.query.known >= 0)]
        return recorded.to_trace(dependence="independent", fixed=fixed, info=info)


class _WeightingEngine(_ForwardEngine):
    def advance(self, rng: Generator, carry: _Drawn, goal: int) -> tuple[_Drawn, Draws]:
        stream, x = carry.stream.take(rng, self._draw, Real(), goal - carry.stream.count)
        any_weight = carry.any_weight or bool(x["log_weights"].max() > -np.inf)
        if not any_weight and stream.count >= goal:
            raise ImpossibleEvidenceError(
                f"None of {goal:,} draws agrees with the {self.query.subject}, so it is "
                f"impossible, or too rare for so few. {_REMEDY}"
            )
        block = Draws(self._row(x["codes"]), log_weights=x["log_weights"][None])
        return _Drawn(stream, any_weight), block

    def trace(self, carry: _Drawn, recorded: Draws) -> Trace:
        trace = self._trace(recorded)
        if not carry.any_weight or trace.log_weights is None:
            return trace
        evidence = with_doubts(LogNormalizer().estimate(trace), self._doubts(trace.log_weights))
        return attrs.evolve(trace, estimates={"log_evidence": evidence})

    def warnings(self, carry: _Drawn, trace: Trace) -> list[str]:
        return [] if trace.log_weights is None else self._doubts(trace.log_weights)

    def _doubts(self, log_weights: Array) -> list[str]:
        n, effective = log_weights.size, kish(relative_weights(log_weights))
        if effective < min(_FEW, n / 50):
            return [
                f"The weights leave {effective:.3g} effective draws of {n:,}, as the evidence is "
                f"unlikely, so the estimates cannot be trusted. {_REMEDY}"
            ]
        # Draws cannot show that they missed a rare cause of the evidence. A small tree can.
        tree = self.query.core.cheap_tree(SMALL)
        if tree is None:
            return []
        found = math.exp(min(0, logsumexp(log_weights) - math.log(n) - tree.log_normalizer))
        if 1 - found <= _UNNOTICED + 5 * math.sqrt(max(0, 1 / effective - 1 / n)) + 10 / n:
            return []
        return [
            f"The draws missed states that hold {1 - found:.0%} of the probability of the "
            f"evidence, so the estimates and their error bars cannot be trusted. {_REMEDY}"
        ]

    def _draw(self, rng: Generator, n: int) -> dict[str, Array]:
        n = self.tally.affordable(min(max(n, _SMALLEST_BATCH), batch_size(self.query)))
        self.tally.spend(n)
        codes, log_weights = self.query.weighted(rng, n)
        return {"codes": codes.T, "log_weights": log_weights}


class _EvidenceRejectionEngine(_ForwardEngine):
    def advance(self, rng: Generator, carry: _Drawn, goal: int) -> tuple[_Drawn, Draws | None]:
        matches, stream = carry.matches, carry.stream
        if stream.spare is None:
            matches, codes, tries = matches.more(rng, self.query)
            if not len(tries):
                return attrs.evolve(carry, matches=matches), None
            stream = Stream(stream.count, {"codes": codes.T, "tries": tries})
        stream, x = stream.take(rng, self.model.draw, Real(), goal - stream.count)
        carry = _Drawn(stream, matches=matches, tried=int(x["tries"][-1]))
        return carry, Draws(self._row(x["codes"]))

    def trace(self, carry: _Drawn, recorded: Draws) -> Trace:
        kept, tried = carry.stream.count, carry.tried
        if self.earlier:
            kept, tried = kept + self.earlier.count, tried + self.earlier.info["tried"]
        trace = self._trace(recorded, tried=tried)
        if not kept:
            return trace
        share = kept / tried
        few = [f"Only {kept} draws were kept, so the error bar is itself unreliable."]
        estimate = Estimate(
            math.log(share), math.sqrt((1 - share) / kept), kept, warnings=few * (kept < _FEW)
        )
        return attrs.evolve(trace, estimates={"log_evidence": estimate})
