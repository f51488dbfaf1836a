"""Gibbs updates of many integers at once, where they share no term of the log density."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.beneath import tally_of
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.default.integer_sweep import others_of
from mcframe.kernels.metropolis_hastings import accept
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.spaces.variables import cast
from mcframe.targets.integer_terms import IntegerTerms


@attrs.frozen(eq=False)
class ParallelSweep(AdaptiveKernel):
    """`IntegerSweep` for each of some sets of independent integers, on the target's whole space.

    All of a set take their k-th value together, and each reads its own terms. The draw is then
    accepted by how far the density departs from what those terms foretold. That is always, if the
    set is independent, and it keeps the move exact if not.
    """

    terms: IntegerTerms
    sets: tuple[Array, ...]

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, x, log_density = as_view(target), state.position, state.log_density
        for members in self.sets:
            rows = np.array(as_columns(view.space, x), dtype=float)
            foretold = self._redraw(rng, view, rows, members)
            y = cast(view.space, from_columns(view.space, rows))
            proposed = view.log_density(y)
            accepted = accept(rng, proposed - log_density - foretold)
            x = points.select(accepted, y, x)
            log_density = np.where(accepted, proposed, log_density)
        return State(x, log_density)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=0, tunes=False)

    def _redraw(self, rng: Generator, view: View, rows: Array, members: Array) -> Array:
        """Give a set new values in `rows`, and foretell the change in the log density."""
        columns, count = self.terms.columns[members], int(self.terms.count[members[0]])
        low, now = np.tile(self.terms.low[members], len(rows)), rows[:, columns].astype(np.int64)
        others = others_of(rng, now.ravel() - low, 0, count) + low[:, None]
        # In order, the values that are tried together do not depend on which is the present one.
        values = np.sort(np.column_stack([now.ravel(), others]), axis=1).T.reshape(-1, *now.shape)
        tried = np.repeat(rows[None], len(values), axis=0)
        tried[..., columns] = values
        tally_of(view).spend(len(values) * len(rows))
        terms = self.terms.evaluate(tried.reshape(-1, rows.shape[1]))[0]
        table = (self.terms.uses[:, members].T @ terms.T).T.reshape(values.shape)
        table = np.fmax(table / np.reshape(view.temperature, (-1, 1)), -np.inf)
        lowest, highest = self.terms.bounds[:, members]
        table[(values < lowest) | (values > highest)] = -np.inf
        picks = (table - table.max(axis=0) + rng.gumbel(size=table.shape)).argmax(axis=0)
        new, old = (
            np.take_along_axis(table, each[None], 0)[0]
            for each in (picks, (values == now).argmax(axis=0))
        )
        rows[:, columns] = np.take_along_axis(values, picks[None], 0)[0]
        return np.asarray((new - old).sum(axis=1))


def sets_for(terms: IntegerTerms) -> tuple[Array, ...]:
    """Independent sets whose members have as many values each."""
    return tuple(
        members[terms.count[members] == count]
        for members in terms.independent_sets()
        for count in np.unique(terms.count[members])
    )
