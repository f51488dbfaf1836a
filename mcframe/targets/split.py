"""A model that tells its prior from its likelihood when it is asked to.

A target with a method `__mcframe_split__()` gives its prior, as a `Distribution`, and its
likelihood, as a `Target`, both on its own space. Only the samplers that start from the prior call
it. Unlike the `prior` of `Capabilities`, it may therefore be costly, and may raise an `InputError`
to say why there is no proper prior. Markov chains go on using the joint density.
"""

import attrs
import numpy as np

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.spaces import Space

_METHOD = "__mcframe_split__"


@attrs.frozen(eq=False)
class SplitModel(Target):
    """`model`, with its prior and its likelihood among its capabilities.

    Attributes:
        has_gradient: Whether the model's gradient is passed on. A run tests any gradient that it
            is offered, which is slow where that must first be compiled.
    """

    model: Target
    prior: Distribution
    likelihood: Target
    has_gradient: bool = False

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.model.space

    def log_density(self, x: Points) -> Array:
        return np.asarray(self.model.log_density(x))

    def gradient(self, x: Points) -> Points:
        return self.model.gradient(x)

    def __mcframe_capabilities__(self) -> Capabilities:
        whole, likelihood = capabilities_of(self.model), capabilities_of(self.likelihood)
        return attrs.evolve(
            whole,
            prior=self.prior,
            log_likelihood=likelihood.log_density or self.likelihood.log_density,
            has_gradient=self.has_gradient and whole.has_gradient,
            value_and_gradient=whole.value_and_gradient if self.has_gradient else None,
            unconstrained_value_and_gradient=None,
        )


def split(target: Target) -> SplitModel | None:
    """The target's two parts; None if it gives none, or if a subclass has changed its density."""
    kind = type(target)
    owner = next((base for base in kind.__mro__ if _METHOD in vars(base)), None)
    if owner is None or kind.log_density is not getattr(owner, "log_density", None):
        return None
    match parts := getattr(target, _METHOD)():
        case (Distribution() as prior, Target() as likelihood):
            return SplitModel(target, prior, likelihood)
    raise InputError(
        f"{kind.__name__}.{_METHOD} must return a Distribution and a Target, which are its prior "
        f"and its likelihood, not {parts!r:.80}."
    )


def unsplit(target: Target) -> Target:
    """The model that `target` was split from, or else `target`."""
    return target.model if isinstance(target, SplitModel) else target
