"""The default's moves of the reals, in a model that also has integers."""

import attrs
from numpy.random import Generator

from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.adaptation.step_size import StepSize
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.types import Array
from mcframe.evaluation.beneath import require_gradient
from mcframe.evaluation.views import View
from mcframe.kernels.default.locally_scaled import LocallyScaled
from mcframe.kernels.default.slice_or_walk import ForgivingSlice
from mcframe.kernels.default.stages import is_walled
from mcframe.kernels.hmc.gradient_kernel import SCHEDULE
from mcframe.kernels.hmc.no_u_turn import NoUTurn

_ACCEPTANCE = 0.9


@attrs.frozen(eq=False)
class HamiltonianOrSlice(ForgivingSlice):
    """Gives way to NUTS as burn-in begins, if there is a sound gradient and no wall of `-inf`."""

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        try:
            require_gradient(view, position, "HMC")
        except InputError:
            return super().prepare_chains(rng, view, position)
        if is_walled(view, position):
            return super().prepare_chains(rng, view, position)
        stage = Stage(NoUTurn(acceptance=_ACCEPTANCE), [StepSize()], schedule=SCHEDULE)
        return LocallyScaled.about(Staged([stage]), position).prepare_chains(rng, view, position)
