"""The targets on which a component is checked when the user names none."""

from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.spaces import Simplex
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.testing.exact import Beta, Dirichlet, Gamma, Skewed, Table

# Parts of a wider space that the battery has targets of their own for.
_DOMAINS: dict[str, Callable[[Array], Array]] = {
    "the simplex": lambda x: Simplex(max(2, x.shape[1])).contains(x),
    "0 and 1": lambda x: points.all_per_point((x == 0) | (x == 1)),
    "whole numbers": lambda x: points.all_per_point(x == np.round(x)),
    "the unit interval": lambda x: points.all_per_point((x >= 0) & (x <= 1)),
    "positive numbers": lambda x: points.all_per_point(x >= 0),
}


def battery() -> dict[str, Distribution]:
    """The targets, by their description."""
    i, j = np.indices((6, 5))
    return {
        "a skewed number": Skewed(0.7, 2.0),
        "a correlated normal in 2-D": Skewed([[1, 0], [0.9, 0.7]], 1.0),
        "a skewed, correlated target in 3-D": Skewed(
            [[0.7, 0, 0], [0.4, 0.5, 0], [-0.3, 0.4, 0.9]], 1.8
        ),
        "a positive number": Gamma(2.0),
        "positive numbers in 3-D": Gamma([1.5, 3, 2]),
        "a number between 0 and 1": Beta(1.5, 3),
        "the unit square": Beta([1, 4], [2.5, 2]),
        "the simplex of size 4": Dirichlet([2, 3, 6, 1.5]),
        "a whole number from 0 to 9": Table([6, 9, 7, 3, 1, 2, 4, 3, 1, 0.5]),
        "correlated whole numbers in 2-D": Table(np.exp(-0.3 * (i - j) ** 2 - 0.25 * i)),
        "three correlated bits": Table([[[6, 1], [2, 3]], [[1, 2], [1, 5]]]),
    }


def narrower_domain(before: Array, after: Array) -> str | None:
    """The domain that a component is made for, if every move ends there but not all begin there.

    A walk that reflects at 0 is right for positive numbers. It is not wrong on the real line, but
    out of place there.
    """
    moved = points.differ(before, after)
    x, y = points.rows(before[moved]), points.rows(after[moved])
    for name, contains in _DOMAINS.items():
        if len(y) and contains(y).all() and not contains(x).all():
            return name
    return None
