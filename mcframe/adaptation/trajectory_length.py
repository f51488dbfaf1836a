"""How long a Hamiltonian trajectory should be."""

import numpy as np

from mcframe.adaptation.stationarity import spread_out
from mcframe.core.types import Array

_FEWEST_STEPS = 12  # in a window whose short and long trajectories can be compared
_SLOW = 0.5  # 1 - autocorrelation, below which a coordinate may need longer trajectories
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 1.8


def trajectory_length(white: Array, times: Array) -> float:
    """From whitened draws `(chains, steps, d)`, and how long the trajectory to each lasted."""
    return max(_quarter_period(white), _best_for_slowest(white, times))


def _quarter_period(white: Array, turn: float = 1.5, most: int = 2048) -> float:
    """The time in which the widest direction turns `turn` radians.

    About a quarter turn makes a Gaussian's next draw independent (Neal 2011); more would help means
    and harm variances. The direction is found on half of the chains and measured on the others:
    else, in many dimensions, noise alone would make it look wide.
    """
    white = spread_out(white, most)
    flat = (white - white.mean(axis=(0, 1))).reshape(-1, white.shape[2])
    first, second = flat[: len(flat) // 2], flat[len(flat) // 2 :]
    direction = variances = first.var(axis=0)
    for _ in range(8):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) or 1
    widest = second[:, variances.argmax()]
    return turn * float(np.sqrt(max(np.mean((second @ direction) ** 2), np.mean(widest**2))))


def _best_for_slowest(white: Array, times: Array) -> float:
    """A time nearer that at which the slowest coordinate jumps furthest for each gradient.

    Along a curved ridge, the way is longer than any direction is wide. The jitter shows whether
    longer trajectories pay (compare the squared jump of Pasarica and Gelman 2010).
    """
    times = times[:, 1:]
    long = times > times.mean()
    if white.shape[1] < _FEWEST_STEPS or not 0 < long.mean() < 1:
        return 0.0
    jumps = np.diff(white, axis=1) ** 2
    speeds = np.nan_to_num(jumps.mean(axis=(0, 1)) / (2 * white.var(axis=(0, 1))), nan=1.0)
    own = jumps[..., speeds.argmin()]
    gain = own[long].sum() * times[~long].sum() / (own[~long].sum() * times[long].sum())
    most = _MOST_FACTOR if speeds.min() < _SLOW else 0.9
    return float(times.mean() * np.clip(np.nan_to_num(gain), _LEAST_FACTOR, most))
