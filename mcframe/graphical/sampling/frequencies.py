"""Marginals from the draws of a trace."""

from collections.abc import Iterator, Mapping

import numpy as np

from mcframe.core.errors import InputError, warn
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.average import require_draws
from mcframe.estimators.probability import proportion
from mcframe.estimators.weights import weights_of

_FEW_STATES = 6  # up to here, a pass for each state is quicker than bincount
_APART = 0.5  # the variance between chains over that within them: an R-hat of about 1.2
_BY_CHANCE = 40  # over the draws: more than independent draws ever show of that ratio


def _checked(codes: Array, size: int) -> Array:
    if codes.dtype.kind not in "biu" or codes.min() < 0 or codes.max() >= size:
        raise InputError(
            f"The trace holds {codes.dtype} from {codes.min()} to {codes.max()} for a variable "
            f"with {size} states. Use a trace of this model."
        )
    return codes


def frequencies(trace: Trace, columns: Mapping[int, Array], sizes: Array) -> dict[int, Array]:
    """Each variable's weighted share of draws in each state."""
    require_draws(trace)
    weights, found = weights_of(trace), {}
    for variable, codes in columns.items():
        flat = _checked(codes, sizes[variable]).ravel()
        counts = _counts(flat, None if weights is None else weights.ravel(), sizes[variable])
        found[variable] = counts / counts.sum()
    return found


def warn_if_unmixed(
    trace: Trace, columns: Mapping[int, Array], found: Mapping[int, Array], names: list[str]
) -> None:
    """Warn if the chains plainly disagree on how often a variable is in its commonest state."""
    chains, draws = trace.shape
    if trace.dependence != "chain" or trace.log_weights is not None or chains < 2:
        return
    shares = np.array([(columns[v] == each.argmax()).sum(axis=1) for v, each in found.items()])
    shares = shares / draws
    between, within = shares.var(axis=1, ddof=1), (shares * (1 - shares)).mean(axis=1)
    excess = between - (_APART + _BY_CHANCE / draws) * (within + 1 / draws)
    if count := int((excess > 0).sum()):
        worst, more = names[list(found)[excess.argmax()]], f" and {count - 1:,} more" * (count > 1)
        warn(
            f"The chains disagree about {worst!r}{more}, so these marginals cannot be trusted: "
            "zeros or strong couplings hold each chain near its start. Run longer, or use "
            "JunctionTree or mc.ParallelTempering(graphical.Gibbs())."
        )


def _counts(codes: Array, weights: Array | None, size: int) -> Array:
    if size > _FEW_STATES:
        return np.bincount(codes, weights, size)
    if weights is None:
        return np.array([np.count_nonzero(codes == state) for state in range(size)])
    return np.array([np.einsum("i,i", codes == state, weights) for state in range(size)])


def frequency_estimates(
    trace: Trace, columns: Mapping[int, Array], sizes: Array, known: Array
) -> Iterator[list[Estimate]]:
    """For each variable, an estimate for each state. One that is `known` has no error."""
    require_draws(trace)
    for variable, codes in columns.items():
        states = range(sizes[variable])
        if (_checked(codes, len(states)) == known[variable]).all():
            yield [Estimate(float(state == known[variable]), 0.0) for state in states]
            continue
        # For a state that is never seen, the effective draws are judged from these alone.
        gauges = {"codes": codes}
        if "log_density" in trace.stats:
            gauges["log_density"] = trace.stats["log_density"]
        small = Trace(gauges, log_weights=trace.log_weights, dependence=trace.dependence)
        yield [proportion(codes == state, small) for state in states]
