"""Marginals from the draws of a trace."""

from collections.abc import Mapping

import numpy as np

from mcframe.core.errors import warn
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.probability import proportion
from mcframe.estimators.weights import weights_of

_FEW_STATES = 6  # up to here, a pass for each state is quicker than bincount
_APART = 0.5  # the variance between chains over that within them: an R-hat of about 1.2
_BY_CHANCE = 40  # For n independent draws, that ratio all but never exceeds this number over n.


def frequencies(trace: Trace, columns: Mapping[int, Array], sizes: Array) -> dict[int, Array]:
    """Each variable's weighted share of draws in each state."""
    weights, found = weights_of(trace), {}
    weights = None if weights is None else weights.ravel()
    for variable, codes in columns.items():
        counts = _counts(codes.ravel(), weights, sizes[variable])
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
    """The number of draws in each of `size` states, or their total weight."""
    if size > _FEW_STATES:
        return np.bincount(codes, weights, size)
    if weights is None:
        return np.array([np.count_nonzero(codes == state) for state in range(size)])
    return np.array([np.einsum("i,i", codes == state, weights) for state in range(size)])


def frequency_estimates(
    trace: Trace, columns: Mapping[int, Array], sizes: Array, known: Array
) -> dict[int, list[Estimate]]:
    """For each variable, an estimate for each state. One that is `known` has no error."""
    found = {}
    for variable, codes in columns.items():
        states = range(sizes[variable])
        if (codes == known[variable]).all():
            found[variable] = [Estimate(float(state == known[variable]), 0.0) for state in states]
            continue
        # For a state that is never seen, the effective draws are judged from these alone.
        series = {"codes": codes}
        if "log_density" in trace.stats:
            series["log_density"] = trace.stats["log_density"]
        small = Trace(series, log_weights=trace.log_weights, dependence=trace.dependence)
        found[variable] = [proportion(codes == state, small) for state in states]
    return found
