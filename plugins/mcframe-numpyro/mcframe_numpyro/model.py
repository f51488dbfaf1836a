"""The target."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import mcframe as mc


class NumpyroModel(mc.JaxDensity, mc.ObservedModel):
    """The posterior of a NumPyro model, with a gradient, in double precision.

    Its variables are the latent sites, and its derived values the deterministic ones. A site whose
    bounds depend on other sites, or that is a direction, is a derived value too, of a variable
    `<name>_unconstrained`.

    Args:
        model: A function with `numpyro.sample` statements.
        args: Its arguments, as for `MCMC.run`.
        kwargs: Its keyword arguments.
    """

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        from mcframe_numpyro.sites import Sites
        from mcframe_numpyro.tracing import Model

        if not callable(model):
            raise mc.InputError(
                "NumpyroModel needs the model's function and then its arguments, as in "
                f"NumpyroModel(model, x, y=y), not {model!r:.80}."
            )
        sites = Sites(Model(model, args, kwargs))
        super().__init__(sites, mc.Named(**sites.variables.spaces))

    def __repr__(self) -> str:
        return f"NumpyroModel({self.space!r})"

    def __mcframe_split__(self) -> tuple[mc.Distribution, mc.Target]:
        """The prior and the likelihood, for the evidence. Factors count as likelihood."""
        from mcframe_numpyro.prior import Prior

        prior = Prior(self.fn.prior_part, self.space, self.fn.prior_draws())
        return prior, mc.JaxDensity(self.fn.likelihood_part, self.space)

    def observed(self) -> Mapping[str, np.ndarray]:
        return self.fn.observed()

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        return self.fn.log_likelihood(x)

    def dims(self) -> Mapping[str, list[str | None]]:
        observed = {name: each.axes for name, each in self.fn.observations.items()}
        return self.fn.variables.dims | observed

    def coords(self) -> Mapping[str, np.ndarray]:
        observations = self.fn.observations.values()
        return {axis: left for each in observations for axis, left in each.positions.items()}
