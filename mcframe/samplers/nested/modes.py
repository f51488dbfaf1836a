"""The shared search for modes, in the coordinates of a nested run."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.spaces import Real, Space
from mcframe.core.types import Array
from mcframe.core.views import Guarded, View, Wrapping
from mcframe.mode_search import Search, search_modes
from mcframe.samplers.nested.model import Model
from mcframe.samplers.nested.pool import Pool, evened
from mcframe.samplers.nested.proposal import Chart, Fit
from mcframe.statistics.resampling import systematic

_STARTS = 32  # from the prior, and as many from the posterior


@attrs.frozen(eq=False)
class InChart(Wrapping):
    """The posterior in a chart's coordinates."""

    inner: View
    model: Model
    chart: Chart

    @property
    def space(self) -> Space:  # type: ignore[override]
        return Real(self.model.dimension)

    @property
    def has_gradient(self) -> bool:
        return False

    def log_density(self, x: Array) -> Array:
        return np.asarray(np.add(*self.log_parts(x)))

    def log_parts(self, x: Array) -> tuple[Array, Array]:
        z, log_jacobian = self.chart.outward(x)
        prior = self.model.log_prior(z) + log_jacobian
        return prior, self.inner.log_parts(self.model.points(z))[1]

    def initial(self, rng: Generator, n: int) -> Array:
        return self.chart.inward(self.model.coordinates.draw(rng, n))[0]

    def powered(self, power: Any) -> "InChart":
        return attrs.evolve(self, inner=self.inner.powered(power))

    def select(self, rows: Any) -> "InChart":
        return attrs.evolve(self, inner=self.inner.select(rows))


def search_pool(rng: Generator, model: Model, pool: Pool) -> tuple[Search, Fit]:
    """A search that starts from the prior and from the pool, and a component for each mode."""
    weights = evened(pool.log_weights, _STARTS)
    chart = Chart.around(model.angles, pool.cloud.z, weights)
    view = InChart(Guarded(model.evaluator), model, chart)
    rows = np.union1d(systematic(rng, weights, _STARTS), np.argmax(pool.cloud.posterior))
    starts = np.vstack([chart.inward(pool.cloud.z[rows])[0], view.initial(rng, _STARTS)])
    search = search_modes(rng, view, starts)
    return search, Fit(search.mixture(), chart)
