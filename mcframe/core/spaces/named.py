"""Several variables by name."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.spaces.real import Real
from mcframe.core.spaces.space import Space, as_space
from mcframe.core.types import Array, Points


@attrs.frozen(init=False, repr=False)
class Named(Space):
    """Variables by name. A batch is a mapping from each name to an array `(n, *shape)`."""

    spaces: Mapping[str, Space] = attrs.field(hash=False)
    _columns: tuple[tuple[str, Space, slice], ...] = attrs.field(eq=False)

    def __init__(self, /, **spaces: Space) -> None:
        if not spaces:
            raise InputError("Named needs at least one variable, as in mc.Named(mu=mc.Real()).")
        columns, start = [], 0
        for name, space in spaces.items():
            if isinstance(as_space(space, f"Named's {name!r}"), Named):
                raise InputError(f"Named's {name!r} is itself Named. List its variables directly.")
            columns.append((name, space, slice(start, start + space.dimension)))
            start += space.dimension
        self.__attrs_init__(spaces, tuple(columns))

    def __repr__(self) -> str:
        return f"Named({', '.join(f'{name}={space!r}' for name, space in self.spaces.items())})"

    @property
    def continuous(self) -> bool:
        return all(space.continuous for space in self.spaces.values())

    @property
    def dimension(self) -> int:
        return int(self._columns[-1][2].stop)

    def contains(self, x: Points) -> Array:
        each = [space.contains(x[name]) for name, space in self.spaces.items()]
        return np.asarray(np.logical_and.reduce(each))

    def initial(self, rng: Generator, n: int) -> Points:
        return {name: space.initial(rng, n) for name, space in self.spaces.items()}

    def constrain(self, u: Array) -> tuple[Points, Array]:
        x, total = {}, np.zeros(len(u))
        for name, space, columns in self._columns:
            x[name], log_jacobian = space.constrain(u[:, columns])
            if type(space) is not Real:
                total += log_jacobian
        return x, total

    def unconstrain(self, x: Points) -> Array:
        return np.concatenate([s.unconstrain(x[name]) for name, s in self.spaces.items()], axis=1)

    def pull_back(self, u: Array, gradient: Points) -> Array:
        each = [s.pull_back(u[:, columns], gradient[name]) for name, s, columns in self._columns]
        return np.concatenate(each, axis=1)
