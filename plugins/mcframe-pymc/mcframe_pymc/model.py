"""The target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import mcframe as mc


class PymcModel(mc.JaxDensity, mc.ObservedModel):
    """The posterior of a PyMC model, with a gradient, compiled by JAX.

    Its variables are the free random variables, and its derived values the deterministics. One
    whose bounds depend on others is a derived value too, of PyMC's own `<name>_interval__`.

    The model is copied with its data, so a later `pm.set_data` needs a new `PymcModel`.

    Args:
        model: A `pm.Model`. By default, that of the enclosing `with` block.
    """

    def __init__(self, model: Any = None) -> None:
        from mcframe_pymc.translation import Translation

        translation = Translation(model)
        super().__init__(translation, mc.Named(**translation.spaces))

    def __repr__(self) -> str:
        return f"PymcModel({self.space!r})"

    def initial(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        """PyMC's initial point, moved by up to 1 in each unconstrained coordinate.

        A discrete variable starts at its `initval`. If it has none and is bounded, about half of
        the points have it anywhere in its range. The others keep PyMC's value, which is far more
        often possible.
        """
        x, scattered = self.space.initial(rng, n), None
        for name, space in self.fn.spaces.items():
            start = np.repeat(self.fn.start[name][None], n, axis=0)
            if not space.contains(start).all():
                continue
            if space.continuous:
                u = space.unconstrain(start)
                x[name] = space.constrain(u + rng.uniform(-1, 1, u.shape))[0]
            elif name in self.fn.chosen_starts or np.isinf(space.high - space.low).any():
                x[name] = start
            else:
                scattered = rng.random(n) < 0.5 if scattered is None else scattered
                x[name][~scattered] = start[~scattered]
        return x

    def __mcframe_split__(self) -> tuple[mc.Distribution, mc.Target]:
        """The prior and the likelihood, for the evidence. Potentials count as likelihood."""
        from mcframe_pymc.prior import Prior

        self.fn.prior_draws.require_proper()
        prior = Prior(self.fn.prior_part, self.space, self.fn.prior_draws)
        return prior, mc.JaxDensity(self.fn.likelihood_part, self.space)

    def __mcframe_constants__(self) -> Mapping[str, np.ndarray]:
        return self.fn.constants

    def observed(self) -> Mapping[str, np.ndarray]:
        return self.fn.observed

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        return self.fn.log_likelihood(x)

    def dims(self) -> Mapping[str, list[str | None]]:
        return self.fn.dims

    def coords(self) -> Mapping[str, Any]:
        return self.fn.coords
