"""The leapfrog steps of a trajectory as one compiled call, with the learned map inside it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcframe.core.types import Array
from mcframe.targets.jax import compiling
from mcframe.targets.jax.batch_last import FEW_LANES, across_lanes, lanes_for, work_of
from mcframe.targets.jax.layers import Layer, in_jax, stretch
from mcframe.targets.jax.threads import SharedAmongThreads
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Transform

# Rough costs, in microseconds. They decide when to compile, which the clock must not.
_STEP, _LAYER, _NUMBER = 80, 60, 0.004  # of a step in NumPy; of a layer; of a number in either
_COMPILING, _COMPILING_A_LAYER = 800_000, 200_000
_MODEL_NUMBER = 0.0005  # of a number that the compiled model reads
_SMALL_SHARE = 0.1  # of a step's cost, which is not worth saving


class Trajectories:
    """Compiles leapfrog steps for one model: once for each form of the map, and not for each map.

    Args:
        row: A JAX function of one point in unconstrained coordinates, which gives a vector: the
            value, the gradient, and anything else.
    """

    def __init__(self, row: Callable[[Any], Any], dimension: int) -> None:
        self._row, self._dimension = row, dimension
        self._programs: dict[str, Any] = {}
        self._latest: tuple[tuple[Transform, ...], Leapfrog | None] = (), None

    def through(self, layers: tuple[Transform, ...], mass: Linear) -> "Leapfrog | None":
        """The steps under a map and a mass matrix; None if a layer is of an unknown kind."""
        wanted, (before, known) = (*layers, mass), self._latest
        if len(wanted) == len(before) and all(a is b for a, b in zip(wanted, before, strict=True)):
            return known
        converted = in_jax(wanted, self._dimension)
        found = None if converted is None else Leapfrog(self, converted)
        self._latest = wanted, found
        return found

    @functools.cached_property
    def record(self) -> Any:
        """The jaxpr of the row."""
        with jax.enable_x64(True):
            return jax.make_jaxpr(self._row)(jax.ShapeDtypeStruct((self._dimension,), float))

    @functools.cached_property
    def lanes(self) -> int:
        """The chains in one call. A run has 16 or more, which should keep two threads busy."""
        return min(lanes_for(self.record), 2 * FEW_LANES)

    @functools.cached_property
    def model_cost(self) -> float:
        """Of the gradient at one point."""
        return _MODEL_NUMBER * work_of(self.record)

    def program_for(self, form: str, layers: Sequence[Layer]) -> Any:
        """The compiled steps for maps of this form."""
        if form not in self._programs:
            table = jax.ShapeDtypeStruct((self.lanes, 3 * self._dimension + 3), float)
            parameters = [each.parameters for each in layers]

            def compiled(rows: Callable[[Any], Any]) -> Any:
                steps = functools.partial(_steps, rows, layers)
                return compiling.compiled(steps, table, parameters)

            try:
                self._programs[form] = compiled(functools.partial(across_lanes, self.record))
            except Exception:  # JAX may change the form of a jaxpr. A real fault recurs here.
                self._programs[form] = compiled(jax.vmap(self._row, 1, 1))
        return self._programs[form]


class Leapfrog:
    """The steps under one map. The last of `layers` is the mass matrix.

    Attributes:
        form: The same for maps that share a compiled program.
        compiling_cost: Roughly what that costs, in the units of `saving`.
    """

    def __init__(self, owner: Trajectories, layers: list[Layer]) -> None:
        self._owner, self._layers = owner, layers
        self.form = "; ".join(each.form for each in layers)
        self.compiling_cost = _COMPILING + _COMPILING_A_LAYER * (len(layers) - 1)
        self._threads = SharedAmongThreads()

    def saving(self, chains: int, dimension: int) -> float:
        """What one step of these chains costs in NumPy, around the model."""
        return _STEP + len(self._layers) * (_LAYER + _NUMBER * chains * dimension)

    def is_slight(self, chains: int, dimension: int) -> bool:
        """Whether that is little beside the model, which is then better left on any workers."""
        return self.saving(chains, dimension) < _SMALL_SHARE * chains * self._owner.model_cost

    @functools.cached_property
    def _program(self) -> Callable[[Array], Array]:
        compiled = self._owner.program_for(self.form, self._layers)
        parameters = compiling.on_device([each.parameters for each in self._layers])
        return lambda table: compiling.result_of(compiled, table, parameters)

    def __call__(
        self, x: Array, gradient: Array, momentum: Array, sizes: Array, steps: int, limit: float
    ) -> tuple[Array, Array, Array]:
        """The last point, the momentum half a step before it, and the fastest squared speed.

        A chain stops where its speed is not below `limit`.
        """
        (n, d), lanes, program = x.shape, self._owner.lanes, self._program

        def in_turn(rows: Array) -> Array:
            found = []
            for start in range(0, len(rows), lanes):
                own = rows[np.minimum(np.arange(start, start + lanes), len(rows) - 1)]
                table = compiling.aligned(lanes, 3 * d + 3)
                np.concatenate([x[own], gradient[own], momentum[own], sizes[own]], 1, table[:, :-2])
                table[:, -2:] = steps, limit
                found.append(program(table))
            return np.concatenate(found)[: len(rows)]

        ends = self._threads.apply(in_turn, np.arange(n), lanes, repeats=steps)
        return ends[:, :d], ends[:, d:-1], ends[:, -1]


def _steps(rows: Callable[[Any], Any], layers: Sequence[Layer], table: Any, parameters: Any) -> Any:
    x, gradient, momentum = jnp.split(table[:, :-3].T, 3)
    sizes, steps, limit = table[:, -3], table[0, -2], table[0, -1]
    moved = functools.partial(stretch, parameters[-1])

    def gradient_at(z: Any) -> Any:
        pull_backs = []
        for layer, own in reversed(list(zip(layers[:-1], parameters, strict=False))):
            z, pull_back = layer.applied(own, z)
            pull_backs.append(pull_back)
        # Without these, XLA would compute the map again inside each of the model's operations.
        gradient = lax.optimization_barrier(rows(lax.optimization_barrier(z))[1 : 1 + len(z)])
        return functools.reduce(lambda g, back: back(g), reversed(pull_backs), gradient)

    def leap(x: Any, momentum: Any, fastest: Any, impulse: Any) -> tuple[Any, Any, Any]:
        momentum = momentum + jax.linear_transpose(moved, x)(impulse)[0]
        fastest = jnp.where(fastest < limit, (momentum**2).sum(axis=0), fastest)
        momentum = jnp.where(fastest < limit, momentum, 0)
        return x + moved(sizes * momentum), momentum, fastest

    def step(carry: Any) -> Any:
        taken, x, momentum, fastest = carry
        return taken + 1, *leap(x, momentum, fastest, sizes * gradient_at(x))

    def goes_on(carry: Any) -> Any:
        return (carry[0] < steps) & (carry[3] < limit).any()

    first = leap(x, momentum, jnp.zeros_like(sizes), sizes / 2 * gradient)
    _, x, momentum, fastest = lax.while_loop(goes_on, step, (1.0, *first))
    return jnp.concatenate([x, momentum, fastest[None]]).T
