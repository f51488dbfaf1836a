"""Awkward sparse chains whose stationary laws are known exactly.

Each is built from flows that go round in circles, so that as much enters each state as leaves it.
Dividing the flows out of each state by any law then gives a chain with that stationary law.
"""

import numpy as np
from scipy import sparse


def circulating(rng, maps, weights, *, lazy=True):
    """The matrix and its stationary law, from permutations and the flow along each."""
    n = len(maps[0])
    flows = sum(
        sparse.csr_array((np.broadcast_to(weight, n), (np.arange(n), to)), (n, n))
        for to, weight in zip(maps, weights, strict=True)
    )
    leaving = flows.sum(axis=1)
    law = leaving * (1 + 9 * rng.random(n) * lazy)
    return sparse.diags_array(1 / law) @ flows + sparse.diags_array(
        1 - leaving / law
    ), law / law.sum()


def torus(rng, shape, drift=0.2):
    """A lattice that mixes slowly. With no drift it is reversible."""
    index = np.arange(np.prod(shape)).reshape(shape)
    maps = [np.roll(index, step, axis).ravel() for axis in range(len(shape)) for step in (1, -1)]
    return circulating(rng, maps, [1 + drift, 1.0] * len(shape))


def random_graph(rng, n):
    """Three random moves from each state: elimination would fill in a good part of n²."""
    return circulating(rng, [rng.permutation(n) for _ in range(3)], [1.0, 2.0, 3.0])


def periodic(rng, n, period):
    """Layers visited in turn, with random moves from each to the next."""
    maps, weights = np.zeros((3, n), dtype=int), np.zeros((3, n))
    for to, weight in zip(maps, weights, strict=True):
        circles = rng.permuted(np.arange(n).reshape(period, -1), axis=1)
        to[circles], weight[circles] = np.roll(circles, -1, axis=0), 1 + 9 * rng.random(n // period)
    return circulating(rng, maps, weights, lazy=False)


def islands(rng, n, count, link=1e-14):
    """Random graphs, joined to each other by moves that are almost never taken."""
    index = np.arange(n).reshape(count, -1)
    inside = [rng.permuted(index, axis=1).ravel() for _ in range(3)]
    traffic = np.repeat(1 + 9 * rng.random(count), n // count)
    return circulating(rng, [*inside, rng.permutation(n)], [traffic] * 3 + [link])


def lollipop(rng, n):
    """A random graph, with a long loop along which the chain diffuses."""
    half = n // 2
    inside = [np.r_[rng.permutation(half), half:n] for _ in range(3)]
    loop = np.arange(half - 1, n)
    around = [np.r_[: half - 1, np.roll(loop, step)] for step in (1, -1)]
    return circulating(rng, inside + around, [1.0, 2.0, 3.0, 1.0, 1.0])


def queues(size, load=0.5):
    """Two queues in a row, of at most `size` - 1 each, where a customer who finds no room waits.

    Its law is geometric in each, but for terms of the order of `load ** size`.
    """
    first, second = np.divmod(np.arange(size**2), size)
    matrix = sparse.csr_array((size**2, size**2))
    for rate, a, b in ((load, 1, 0), (1, -1, 1), (1, 0, -1)):
        possible = (np.minimum(first + a, second + b) >= 0) & (
            np.maximum(first + a, second + b) < size
        )
        to = np.arange(size**2) + possible * (a * size + b)
        entries = np.full(size**2, rate / (2 + load)), (np.arange(size**2), to)
        matrix += sparse.csr_array(entries, matrix.shape)
    return matrix, (1 - load) ** 2 * load ** (first + second)


def wells(side, barrier):
    """A lattice with two wells, `barrier` nats deep, whose flow goes round each cell."""
    x, y = np.meshgrid(*[np.linspace(-1.3, 1.3, side)] * 2, indexing="ij")
    law = np.exp(-barrier * ((x**2 - 1) ** 2 + 0.1 * y**2) + 0.4 * x).ravel()
    index = np.arange(side**2).reshape(side, side)
    cell = np.array([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]).reshape(4, -1)
    rates = law[cell].min(axis=0) / law[cell] / 4
    entries = rates.ravel(), (cell.ravel(), np.roll(cell, 1, axis=0).ravel())
    moves = sparse.csr_array(entries, (side**2, side**2))
    return moves + sparse.diags_array(1 - moves.sum(axis=1)), law / law.sum()
