"""The evidence lower bound on fixed base draws, and its maximisation.

With the draws fixed the bound is an ordinary smooth function, so a quasi-Newton method needs no
learning rate (Giordano, Ingram and Broderick 2024).
"""

import math
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.finite_differences import slopes
from mcframe.variational.gaussian import Gaussian, in_batches

_STEP = 0.005  # of finite differences, in sds: large enough to outweigh single-precision rounding
_FLAT = 0.01  # the largest slope of the bound, per sd, that counts as a maximum
_ROUNDS, _ITERATIONS = 6, 40
_LEAST_GAIN = 1e-4  # of a round, below which another is not tried
_PENALTY = 1e3  # how much worse than the start an impossible Gaussian is made to look


class Optimum(NamedTuple):
    """Where the optimiser stopped, the bound there on its own draws, and the steepest slope."""

    gaussian: Gaussian
    bound: float
    slope: float

    @property
    def converged(self) -> bool:
        """Whether this is a maximum."""
        return self.slope < _FLAT


def base_draws(rng: Generator, n: int, d: int) -> Array:
    """Normal draws `(n, d)` in mirrored pairs, with the identity for their covariance.

    On them the bound is exact for a Gaussian target, so only what is not Gaussian adds noise.
    Where there are too few for that, only the variances are matched.
    """
    half = rng.standard_normal((n // 2, d))
    if len(half) >= d:
        basis, triangle = np.linalg.qr(half)
        half = basis * np.sign(np.diag(triangle))
    half /= np.sqrt((half**2).mean(axis=0))
    return np.concatenate([half, -half])


def maximise(view: View, start: Gaussian, z: Array, metric: Array) -> Optimum:
    """The Gaussian of `start`'s family with the highest bound on the draws `z`.

    Each round works in the coordinates that the last one's result whitens, so the slope is
    measured on the scale of the answer. A diagonal Gaussian knows no correlations: its centre
    moves in the coordinates that the root `metric` whitens.
    """
    from scipy.optimize import minimize

    gaussian, gain = _possible(view, start, z), math.inf
    for remaining in reversed(range(_ROUNDS + 1)):
        loss = _Loss(view, gaussian, z, metric if gaussian.root.ndim == 1 else gaussian.root)
        origin = np.zeros(loss.size)
        slope = float(np.abs(loss(origin)[1]).max()) if loss.possible else math.inf
        optimum = Optimum(gaussian, loss.bound, slope)
        finished = optimum.converged and remaining < _ROUNDS
        if finished or not remaining or not loss.possible or gain < _LEAST_GAIN:
            break
        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-8, "gtol": 1e-6}
        result = minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)
        gain = -float(result.fun)
        if gain > 0:
            gaussian = loss.gaussian(result.x)
    return optimum


def _possible(view: View, start: Gaussian, z: Array) -> Gaussian:
    """`start`, narrowed until the density is above 0 at all of its draws, if that can be done."""
    for halvings in range(30):
        narrowed = attrs.evolve(start, root=start.root * 0.5**halvings)
        if np.isfinite(in_batches(view.log_density, narrowed.place(z))).all():
            return narrowed
    return start


class _Loss:
    """How far the bound falls short of that at `frame`, with its gradient.

    The parameters are a and T, for the centre c + Ma and the root RT, where c and R are the
    frame's and M is the metric. T is diagonal or lower triangular, with its diagonal in logs.
    """

    def __init__(self, view: View, frame: Gaussian, z: Array, metric: Array) -> None:
        self.view, self.frame, self.z, self.metric = view, frame, z, metric
        self.d = d = len(frame.centre)
        self.full = frame.root.ndim == 2
        self.below = np.tril_indices(d if self.full else 0, -1)
        self.size = 2 * d + len(self.below[0])
        self.log_densities = in_batches(view.log_density, frame.place(z))
        self.bound = float(np.mean(self.log_densities - frame.log_density_at(z)))
        self.possible = math.isfinite(self.bound)
        self._at_origin: tuple[float, Array] | None = None

    def gaussian(self, parameters: Array) -> Gaussian:
        """The Gaussian that `parameters` stand for."""
        shift, log_diagonal, below = np.split(parameters, [self.d, 2 * self.d])
        inner = np.exp(log_diagonal)
        if self.full:
            inner = np.diag(inner)
            inner[self.below] = below
        centre = self.frame.centre + roots.stretch(self.metric, shift)
        return Gaussian(centre, roots.compose(self.frame.root, inner))

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        if parameters.any():
            return self._evaluate(parameters)
        self._at_origin = self._at_origin or self._evaluate(parameters)
        return self._at_origin

    def _evaluate(self, parameters: Array) -> tuple[float, Array]:
        z, log_diagonal = self.z, parameters[self.d : 2 * self.d]
        u = self.gaussian(parameters).place(z)
        log_densities = in_batches(self.view.log_density, u)
        gain = float(np.mean(log_densities - self.log_densities) + log_diagonal.sum())
        # The line search cannot work with an infinite or a huge loss.
        if not gain > -_PENALTY:
            return _PENALTY, np.zeros(self.size)
        by_draw = self._slopes(u)
        by_shift = by_draw.mean(axis=0)
        if not self.full:
            by_shift = roots.pull(self.metric, by_shift / self.frame.root)
        by_diagonal = (by_draw * z).mean(axis=0) * np.exp(log_diagonal) + 1
        by_below = (by_draw.T @ z)[self.below] / len(z) if self.full else np.empty(0)
        return -gain, -np.concatenate([by_shift, by_diagonal, by_below])

    def _slopes(self, u: Array) -> Array:
        """The density's gradient `(n, d)`, in the coordinates that the frame whitens."""
        view, root = self.view, self.frame.root
        if view.has_gradient:
            found = roots.pull(root, in_batches(view.gradient, u))
        else:
            steps, along = (_STEP * root, None) if root.ndim == 1 else (_STEP, root.T)
            found = slopes(partial(in_batches, view.log_density), u, steps, along)
            found = found * root if root.ndim == 1 else found
        return np.where(np.isfinite(found), found, 0)
