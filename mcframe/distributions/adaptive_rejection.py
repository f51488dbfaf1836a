"""Exact draws of a log-concave density of one variable."""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.types import Array, Points
from mcframe.distributions import accepting
from mcframe.distributions.exact_target import ExactTarget
from mcframe.distributions.numerics.hull import Hull, require_concave
from mcframe.distributions.numerics.mass_search import scan
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.target_checks import probe_target
from mcframe.spaces.bounds import bounds_of
from mcframe.spaces.flat_tables import width_of
from mcframe.spaces.variables import batch_of, variables_of

# These are drops of the log density from its peak. The first nodes are placed within the first, and
# beyond the second the density counts as 0.
_BULK, _NEGLIGIBLE = 30, 600
_WASTE = 0.003  # the share of proposals that may still need the density when drawing starts
_ROUNDS, _MOST_NODES = 200, 500


class _Line:
    """A target of one number as functions of a flat array, whatever its name and shape."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        ((self.name, self.part),) = variables_of(evaluator.space).items()

    def points(self, x: Array) -> Points:
        return batch_of(self.evaluator.space, {self.name: x.reshape(len(x), *self.part.shape)})

    def log_density(self, x: Array) -> Array:
        return self.evaluator.log_density(self.points(x))

    def slopes(self, x: Array) -> Array | None:
        if not self.evaluator.capabilities.has_gradient:
            return None
        return points.by_name(self.evaluator.gradient(self.points(x)))[self.name].ravel()


@attrs.frozen(eq=False)
class _Nodes:
    """The sorted points at which the envelope touches the log density.

    `h` holds the log density at `x`, and `slopes` its derivative if the target has one. There is no
    mass beyond `low` and `high`.
    """

    x: Array
    h: Array
    slopes: Array | None
    low: float
    high: float

    @cached_property
    def hull(self) -> Hull:
        return Hull.over(self.x, self.h, self.slopes, self.low, self.high)

    def tightened(self, line: _Line, x: Array, h: Array) -> "_Nodes":
        """A copy with the points `x` added: as nodes or, where the density is 0, as new bounds."""
        every, first = np.unique(np.append(self.x, x), return_index=True)
        heights = np.append(self.h, h)[first]
        span, low, high = _support(every, heights, self.low, self.high)
        if len(self.x) >= _MOST_NODES:
            return self
        x, h, first = every[span], heights[span], first[span]
        # The secant through two nodes that nearly touch is mostly rounding error.
        gaps = np.diff(x)
        crowded = np.append(False, gaps < 1e-6 * np.append(gaps[1:], gaps[-2:-1]))
        x, h, first = x[~crowded], h[~crowded], first[~crowded]
        slopes = None
        if self.slopes is not None:
            new = first >= len(self.x)
            slopes = np.append(self.slopes, np.zeros(len(every)))[first]
            if new.any():
                slopes[new] = line.slopes(x[new])
        return _Nodes(x, h, slopes, low, high)


def _support(x: Array, h: Array, low: float, high: float) -> tuple[slice, float, float]:
    """The stretch of sorted `x` where the log density `h` is not negligible, and bounds around it.

    The log density must be concave along that stretch, or this raises a `SamplingError`.
    """
    live = np.flatnonzero(h > h.max() - _NEGLIGIBLE)
    span = slice(live[0], live[-1] + 1)
    require_concave(x[span], h[span])
    return span, max([low, *x[: span.start]]), min([high, *x[span.stop :]])


def _first_nodes(line: _Line) -> _Nodes:
    """A dozen evenly spaced nodes across the region where a scan finds the mass."""
    low, high = (side.item() for side in bounds_of(line.part))
    x, h = scan(line.log_density, low, high, 2)
    span, low, high = _support(x, h, low, high)
    x, h = x[span], h[span]
    bulk = np.flatnonzero(h > h.max() - _BULK)
    x = np.unique(np.linspace(x[max(bulk[0] - 1, 0)], x[min(bulk[-1] + 1, len(x) - 1)], 12))
    if len(x) < 3:
        raise SamplingError(
            f"The density is too narrow around x = {x[0]} for a float. Rescale the variable."
        )
    probe_target(line.evaluator, line.points(x[1:-1]))
    line.evaluator.require_sound_gradient()
    return _Nodes(x, line.log_density(x), line.slopes(x), low, high)


@attrs.frozen(eq=False)
class AdaptiveRejection(ExactTarget):
    """Exact draws of a log-concave density of one variable (Gilks and Wild 1992).

    The envelope is made of tangents to the log density, or of secants if there is no gradient.
    It finds its own starting points, and is tightened before the first draw and then at each
    evaluation, so that few draws need the density. Every call of `draw` starts from the same
    envelope: the same seed gives the same draws. A density that is seen not to be log-concave is
    a `SamplingError`.

    Args:
        target: A density of one continuous number, up to a constant.
    """

    def __attrs_post_init__(self) -> None:
        space = self.target.space
        has_density = capabilities_of(self.target).has_density
        if not (has_density and space.continuous and width_of(space) == 1):
            raise InputError(
                f"AdaptiveRejection needs a density of one continuous number, and "
                f"{type(self.target).__name__} is on {space!r}"
                f"{'' if has_density else ' with no density'}. "
                "For more, use Sampler."
            )

    def draw(self, rng: Generator, n: int) -> Points:
        line, nodes = _Line(Evaluator(self.target)), self._start

        def propose(rng: Generator, size: int) -> tuple[Array, Array]:
            nonlocal nodes
            x, log_envelope, log_squeeze = nodes.hull.propose(rng, size)
            log_u = -rng.standard_exponential(size)
            accepted = log_u <= log_squeeze
            if len(unsure := np.flatnonzero(~accepted)):
                h = line.log_density(x[unsure])
                accepted[unsure] = log_u[unsure] < h - log_envelope[unsure]
                nodes = nodes.tightened(line, x[unsure], h)
            return x, accepted

        with np.errstate(all="ignore"):
            x = accepting.accept(rng, propose, self.space, n, None, "Rescale the variable.")
        accepting.warn_of_rejected_nans(line.evaluator.tally)
        return line.points(x)

    @cached_property
    def _start(self) -> _Nodes:
        """The nodes that every call of `draw` starts from, refined until the envelope is tight."""
        line = _Line(Evaluator(self.target))
        with np.errstate(all="ignore"):
            nodes = _first_nodes(line)
            for _ in range(_ROUNDS):
                medians, waste = nodes.hull.loose()
                if waste.sum() < _WASTE or len(nodes.x) >= _MOST_NODES:
                    break
                x = medians[waste > 0.25 * waste.max()]
                # The median of a steep piece lies at its very end, so halving the gap between nodes
                # tightens the envelope faster.
                cells = np.clip(np.searchsorted(nodes.x, x), 0, len(nodes.x))
                edges = np.concatenate([[nodes.low], nodes.x, [nodes.high]])
                middles = (edges[cells] + edges[cells + 1]) / 2
                x = np.unique(np.where(np.isfinite(middles), middles, x))
                nodes = nodes.tightened(line, x, line.log_density(x))
        return nodes
