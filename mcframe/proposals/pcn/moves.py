"""The moves about a Student-t mixture q. Each gives new points and their Hastings terms.

A draw from q is a term of the mixture, a spread s, and standard normal noise z, which give
x = centre + s·Rz. A move that draws those given x, and then changes them in a way that is
reversible for their own distribution, is reversible for q, and has the term log q(x) - log q(y).
"""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.statistics.mixtures.student import StudentMixture, log_sum


def _term_given(rng: Generator, terms: Array) -> tuple[Array, Array]:
    """A draw of the term that gave each point, from the logs `(terms, n)` of all; and log q."""
    log_density = log_sum(terms)
    ends = np.exp(terms[:-1] - log_density).cumsum(axis=0)
    return (ends < rng.random(len(log_density))).sum(axis=0), log_density


def _explained(rng: Generator, fit: StudentMixture, x: Array) -> tuple[Array, Array, Array, Array]:
    """A draw of the component and the spread s given x, followed by s·z and log q(x)."""
    white, rows = fit.whiten(x), np.arange(len(x))
    squares = np.vecdot(white, white)
    own, log_density = _term_given(rng, fit.log_terms(squares))
    components, freedom = own % fit.size, fit.freedom[own]
    chosen = 0 if fit.size == 1 else (components, rows)
    spread = np.sqrt((freedom + squares[chosen]) / rng.chisquare(freedom + fit.dimension))
    return components, spread, white[chosen], log_density


def independent(
    rng: Generator, fit: StudentMixture, x: Array, overrelaxation: float
) -> tuple[Array, Array]:
    """The independence proposal: a new term and spread, and noise z' = -ρz + √(1 - ρ²)·ε.

    At ρ = 0 that is a fresh draw from q. A small ρ leans it away from x (Adler 1981).
    """
    _, spread, white, here = _explained(rng, fit, x)
    z = np.sqrt(1 - overrelaxation**2) * rng.standard_normal(x.shape)
    z -= (overrelaxation / spread)[:, None] * white
    terms = fit.cumulative.searchsorted(rng.random(len(x)))
    components, freedom = terms % fit.size, fit.freedom[terms]
    z *= np.sqrt(freedom / rng.chisquare(freedom))[:, None]
    y = fit.centres[components] + fit.stretch(components, z)
    return y, here - fit.log_density(y)


def crank_nicolson(
    rng: Generator, fit: StudentMixture, x: Array, step: Array
) -> tuple[Array, Array]:
    """The pCN step: the same term and spread, and z' = √(1 - β²)·z + β·ε."""
    components, spread, _, here = _explained(rng, fit, x)
    # Written as a change to x, which keeps its precision when the step is tiny.
    pull = step**2 / (1 + np.sqrt(1 - step**2))
    y = x + pull[:, None] * (fit.centres[components] - x)
    y += (step * spread)[:, None] * fit.noise(rng, components)
    return y, here - fit.log_density(y)


def walk(rng: Generator, fit: StudentMixture, x: Array, step: Array) -> tuple[Array, Array]:
    """A symmetric step in the shape of a component. It frees a chain where q is far too low."""
    components = fit.cumulative.searchsorted(rng.random(len(x))) % fit.size
    return x + step[:, None] * fit.noise(rng, components), np.zeros(len(x))


def local_walk(rng: Generator, fit: StudentMixture, x: Array, step: Array) -> tuple[Array, Array]:
    """A random-walk step in the shape of a component that is chosen by its density at x.

    Unlike `walk`, it suits a mixture whose components differ widely in size. The Hastings term is
    the log of the chance of the same choice at y, less that at x.
    """
    here = fit.log_terms(fit.squares(x))
    own, log_density = _term_given(rng, here)
    y = x + step[:, None] * fit.noise(rng, own % fit.size)
    there = fit.log_terms(fit.squares(y))
    return y, (there - here)[own, np.arange(len(x))] + log_density - log_sum(there)
