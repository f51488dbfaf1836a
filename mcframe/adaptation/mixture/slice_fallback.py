"""Slice sweeps beside a mixture that stays a poor fit."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
)
from mcframe.adaptation.adaptive import report_of
from mcframe.adaptation.mixture.move_shares import POOR, is_closing
from mcframe.core.state import Window
from mcframe.core.trace import Trace
from mcframe.evaluation.views import View
from mcframe.inputs.validation import positive
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.slice.slice import Slice
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.statistics import covariance_factors as roots

_RUNAWAY = 1e10  # growth of the fit since the start, which only an improper target shows


@attrs.frozen(kw_only=True)
class SliceFallback(Adapter):
    """While the mixture of `CrankNicolson` fits poorly, gives about half the work to slice sweeps.

    Those need no fit. It comes last among a stage's rules.

    Args:
        after: The steps that a fit has in which to become better than poor.
        sweep_cost: The batches that a sweep takes for each coordinate, about.
    """

    after: int = 50
    sweep_cost: float = attrs.field(default=8, validator=positive)

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        mixture = current_parameters(self, tuning, view.space.dimension, FittedMixture)
        # A slice along a coordinate spans about three of its sds given the others.
        widths = 3 / roots.marginal_sd(mixture.fit.inverses[np.argmax(mixture.fit.weights)])
        first = tuning.memory.get("first_widths", widths)
        tuning = tuning.remembering(first_widths=first)
        if mixture.rate >= POOR or tuning.age(window) < self.after:
            return tuning
        # On an improper target a slice has no end.
        climbing = not is_closing(window) and equilibrium.is_climbing(
            window.stats["log_density"], len(widths)
        )
        if climbing or np.any(widths > _RUNAWAY * first):
            return tuning
        weights = self.sweep_cost * len(widths), 1
        return tuning.changed(
            provisional=_WithSlices([tuning.kernel, Slice(width=widths)], weights)
        )


@attrs.frozen(eq=False)
class _WithSlices(Mixture):
    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = report_of(self.kernels[0])
        return choices | {"kernel": f"{choices['kernel']} and Slice"}, warnings
