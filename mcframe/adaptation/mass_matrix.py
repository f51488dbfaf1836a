"""The linear map under which a target is most nearly standard normal: HMC's mass matrix.

By Fisher divergence, its covariance is the geometric mean of the draws' covariance and the inverse
of their gradients' (Seyboldt, Carlson and Carpenter, as in nutpie). For a Gaussian that is exact
even from draws that are not at equilibrium.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    with_parameters,
)
from mcframe.adaptation.gradients import draws_with_gradients
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from
from mcframe.kernels.hmc.leapfrog import Dynamics
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import pulled

_FEWEST_DRAWS = 4
_DRAWS_PER_AXIS = 3
_MOST_AXES = 128
# A stretch between this and its inverse is not worth an axis: of a dense map, and of a low-rank
# one, each axis of which adds to the cost of a step.
_NEGLIGIBLE, _NOT_WORTH_IT = 1.2, 2.0


@attrs.frozen(kw_only=True)
class MassMatrix(Adapter):
    """Tunes the mass matrix of `Hamiltonian`, `NoUTurn` or `Langevin`, by Fisher divergence.

    It begins as the curvature at the heaviest mode, if there was a search. It is then fitted to
    each window's draws and their gradients: diagonal, low-rank or dense, whichever does best on
    chains that are held out. The last window changes nothing, so that the step size which is kept
    has been run with the mass matrix which is.

    Args:
        most_axes: The highest rank, which keeps memory and cost linear in the dimension. With 0 the
            matrix is diagonal.
    """

    most_axes: int = attrs.field(default=_MOST_AXES, validator=counting_from(0))

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        if not tuning.search or tuning.transform.layers:
            return tuning
        mode = tuning.search.modes[0]
        mass = Linear.of(mode.centre, mode.root)
        return self._with(tuning, mass if self.most_axes else Linear(mass.centre, mass.scales))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        if window.final:
            return tuning
        x, gradients = draws_with_gradients(view, window, kept_chains(window, rescue=tuning.rescue))
        mass = fit_linear(x, gradients, self.most_axes)
        return tuning if mass is None else self._with(tuning, mass)

    def _with(self, tuning: Tuning, mass: Linear) -> Tuning:
        dynamics = current_parameters(self, tuning, len(mass.scales), Dynamics)
        return tuning.changed(
            kernel=with_parameters(tuning.kernel, attrs.evolve(dynamics, mass=mass))
        )


def fisher_divergence(z: Array, gradients: Array) -> float:
    """E|∇log p + z|², about the mean: 0 for a standard normal, wherever the draws `(n, d)` are."""
    return float((z + gradients).var(axis=0).sum())


def fit_diagonal(x: Array, gradients: Array) -> Linear | None:
    """The best diagonal map, or None if draws `(n, d)` do not vary enough to show it."""
    if len(x) < _FEWEST_DRAWS:
        return None
    spread, steepness = sd_of(x), sd_of(gradients)
    if not np.all((spread > 0) & (spread < np.inf)):
        return None
    # Between walls a density can be flat, or straight.
    flat = ~(steepness > 1e-6 / spread)
    scales = np.sqrt(spread / np.where(flat, 1 / spread, steepness))
    return Linear(x.mean(axis=0), scales) if np.all(scales > 0) else None


def fit_linear(x: Array, gradients: Array, most_axes: int = _MOST_AXES) -> Linear | None:
    """The best diagonal map, with axes for correlations if they do better on draws held out.

    The draws are in order of their chains, so that the two halves are independent.
    """
    diagonal = fit_diagonal(x, gradients)
    if diagonal is None or x.shape[1] == 1 or not most_axes:
        return diagonal
    z, slopes = pulled(diagonal, x, gradients - gradients.mean(axis=0))
    first, second = slice(len(z) // 2), slice(len(z) // 2, None)
    basis: Array | None = None
    if _DRAWS_PER_AXIS * z.shape[1] > len(z) // 2:
        rank = min(most_axes, len(z) // 2 // _DRAWS_PER_AXIS) // 2
        if not rank:
            return diagonal
        # The widest directions show in the draws, and the narrowest in the gradients.
        leading = [_leading_axes(each[first], rank) for each in (z, slopes)]
        basis = np.asarray(np.linalg.qr(np.concatenate(leading).T)[0]).T
    trial = _geometric_mean(z[second], slopes[second], basis)
    if not len(trial.stretches) or not fisher_divergence(
        *pulled(trial, z[first], slopes[first])
    ) < fisher_divergence(z[first], slopes[first]):
        return diagonal
    best = _geometric_mean(z, slopes, None) if basis is None else trial
    return Linear(diagonal.centre, diagonal.scales, best.axes, best.stretches)


def sd_of(x: Array) -> Array:
    """The sd of each column, without squaring numbers that may be as large as 1e200."""
    offsets = x - x.mean(axis=0)
    unit = np.abs(offsets).max(axis=0)
    return np.asarray(unit * (offsets / np.where(unit > 0, unit, 1)).std(axis=0))


def _leading_axes(z: Array, rank: int, rounds: int = 3) -> Array:
    """Nearly the first principal axes, as rows (Halko, Martinsson and Tropp 2011)."""
    z = z - z.mean(axis=0)
    scores = np.random.default_rng(0).standard_normal((len(z), rank))
    for _ in range(rounds):
        scores = np.linalg.qr(z @ (z.T @ scores))[0]
    return np.asarray(scores.T @ z)


def _geometric_mean(z: Array, slopes: Array, basis: Array | None) -> Linear:
    """The best map within the span of `basis`. No covariance is formed, which keeps precision."""
    dimension, factors = z.shape[1], []
    for each in (z, slopes):
        each = each - each.mean(axis=0)
        each = each if basis is None else each @ basis.T
        # A direction in which either does not vary, as when chains repeat, is left as it is.
        floor = 1e-6 * np.sqrt(len(each)) * np.eye(each.shape[1])
        factors.append(np.asarray(np.linalg.qr(np.concatenate([each, floor]), mode="r")))
    _, values, turn = np.linalg.svd(factors[1] @ factors[0].T)
    axes, stretches, _ = np.linalg.svd(factors[0].T @ turn.T / np.sqrt(values))
    kept = np.abs(np.log(stretches)) > np.log(
        _NEGLIGIBLE if dimension <= _MOST_AXES * 2 else _NOT_WORTH_IT
    )
    axes = axes.T[kept] if basis is None else axes.T[kept] @ basis
    return Linear(np.zeros(dimension), np.ones(dimension), axes, stretches[kept])
