"""How long a Hamiltonian trajectory should be."""

import numpy as np

from mcframe.core.types import Array


def trajectory_length(white: Array, turn: float = 1.8) -> float:
    """The time in which the widest direction of draws `(chains, steps, d)` turns `turn` radians.

    A quarter turn makes a Gaussian's next draw independent (Neal 2011); a little more makes up for
    the rejections. The direction is found on half of the chains and measured on the others: else,
    in many dimensions, noise alone would make it look wide.
    """
    flat = (white - white.mean(axis=(0, 1))).reshape(-1, white.shape[2])
    first, second = flat[: len(flat) // 2], flat[len(flat) // 2 :]
    direction = first.var(axis=0)
    for _ in range(8):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) or 1
    widest = second[:, first.var(axis=0).argmax()]
    return turn * float(np.sqrt(max(np.mean((second @ direction) ** 2), np.mean(widest**2))))
