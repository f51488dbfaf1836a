"""What a target can offer beyond its log density and its gradient."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs

from mcframe.core.types import Array, Points


@attrs.frozen(kw_only=True)
class Capabilities:
    """What a target's method `__mcframe_capabilities__` returns. Every entry is optional.

    The built-in targets describe themselves in the same way. Each function takes a batch of points.
    If a subclass overrides `log_density` or `gradient` and not that method, the functions that
    would bypass the override are not used. A run first tests that they agree with `log_density`.

    Attributes:
        prior: A target or a SciPy distribution which, with `log_likelihood`, splits the density in
            two. Tempering then raises only the likelihood, and the evidence can be computed.
        log_likelihood: It is not called where the prior is zero, and may return derived values.
        value_and_gradient: Gives `(log density, gradient)` for about the price of the gradient,
            or those two and a dict of derived values. The target then needs no `gradient`.
        unconstrained_value_and_gradient: The same as a function of the space's unconstrained
            coordinates `(n, d)`, with the log Jacobian added. It takes any point, and gives `-inf`
            at one that maps outside the space.
        log_density: Is called in place of the method, and may return derived values.
        gradient_as_prior: A gradient that is used only where the target is another's prior.
        fixed: Gives the variables, or coordinates such as `"z[3]"`, that the model holds at one
            value, if the space does not show them.
        has_density: By default, whether `log_density` is defined.
        has_gradient: By default, whether `gradient` or `value_and_gradient` is.
        automatic_gradient: A library made `value_and_gradient`. If it is wrong, a run goes on
            without it, and does not blame the user.
        independent_rows: A point's value cannot depend on its batch, so a run need not test that,
            and may cut batches anywhere.
        survives_fork: False if the target would hang in a forked process.
    """

    prior: Any = None
    log_likelihood: Callable[[Points], Any] | None = None
    value_and_gradient: Callable[[Points], Any] | None = None
    unconstrained_value_and_gradient: Callable[[Array], Any] | None = None
    log_density: Callable[[Points], Any] | None = None
    gradient_as_prior: Callable[[Points], Points] | None = None
    fixed: Callable[[], Iterable[str]] | None = None
    has_density: bool | None = None
    has_gradient: bool | None = None
    automatic_gradient: bool = False
    independent_rows: bool = False
    survives_fork: bool = True
