"""Any continuous kernel, in coordinates that the user gives or burn-in learns."""

from typing import Any

import attrs
from numpy.random import Generator

from mcframe.adaptation.adaptive import KernelReport, report_of
from mcframe.adaptation.coordinates.layers import scales_in
from mcframe.adaptation.coordinates.learned_coordinates import LearnedCoordinates
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.self_tuning import SelfTuningKernel
from mcframe.adaptation.stage import OwnTuning, Stage
from mcframe.adaptation.staged import Staged
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.beneath import require_gradient
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.kernels.composite.in_coordinates import InCoordinates
from mcframe.kernels.hmc.gradient_kernel import GradientKernel
from mcframe.plugins.registry import resolve
from mcframe.transforms.checks import transform_fault
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import IDENTITY, Composed, Transform

# While the map still improves, burn-in goes on. Otherwise its length is the kernel's to plan.
_SCHEDULE = BurnInSchedule(shortest=0, longest=2000, growth=1.25, settling=30)


def _as_kernel(kernel: Kernel | str) -> Kernel:
    result: Kernel = resolve("kernel", kernel)
    if not result.unconstrained:
        raise InputError(
            f"Reparameterized needs a kernel that works in unconstrained coordinates, and "
            f"{result!r:.80} does not. Use one such as mc.Hamiltonian() or mc.Slice(), or set "
            "unconstrained = True on your own."
        )
    return result


def _is_transform(owner: object, field: object, transform: Any) -> None:
    if not isinstance(transform, Transform | None):
        raise InputError(
            f"Reparameterized's transform must be an mc.Transform, not {transform!r:.80}."
        )


@attrs.frozen(eq=False)
class Reparameterized(SelfTuningKernel, InCoordinates):
    """Run a kernel in coordinates in which the target is nearly a standard normal.

    Burn-in learns them from the gradient, or from finite differences if there is none, and then
    freezes them. It finds the scale parameters of a hierarchical model and standardises their
    effects, which removes a funnel with no rewriting; it then takes out skew, and correlations.
    A layer is kept only if it lowers the Fisher divergence from a standard normal.

    `info["scales"]` lists the unconstrained coordinates that were found to be scales, and
    `info["metric"]` is the form of the linear layer.

    Args:
        kernel: A kernel that works in unconstrained coordinates, or its name.
        transform: A map of your own, from working coordinates to the space's unconstrained ones.
            Any layers that are learned lie beyond it. It is tested at the starting points.
    """

    kernel: Kernel = attrs.field(converter=_as_kernel)
    transform: Transform | None = attrs.field(default=None, kw_only=True, validator=_is_transform)

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        self._require_sound_map(position)
        return super().start(rng, target, position)

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        self._require_sound_map(position)
        if isinstance(self.kernel, GradientKernel):
            require_gradient(view, position, type(self.kernel).__name__)
        return super().prepare_chains(rng, view, position)

    def _inner_view(self, view: View) -> View:
        return Mapped(view, self.transform or IDENTITY)

    def _staged_burn_in(self, dimension: int) -> Staged:
        follows_gradient = isinstance(self.kernel, GradientKernel)
        rules = [LearnedCoordinates(every_window=follows_gradient or None), OwnTuning()]
        # A gradient kernel's search is made out here, where no change of the map can outdate it.
        staged = Staged(
            [Stage(self.kernel, rules, schedule=_SCHEDULE)], search=int(follows_gradient)
        )
        return replaced(staged, _given=self._map)

    def _own_report(self, trace: Trace | None) -> KernelReport:
        (choices, warnings), layers = report_of(self.kernel, trace), self._map.layers
        if layers and isinstance(layers[-1], Linear):
            choices["metric"] = layers[-1].form
        return KernelReport({**choices, "scales": scales_in(self._map)}, warnings)

    @property
    def _map(self) -> Composed:
        own = self.transform or IDENTITY
        return own if isinstance(own, Composed) else Composed((own,))

    def _require_sound_map(self, position: Array) -> None:
        first = self._map.layers[0] if self._map.layers else IDENTITY
        is_users = not type(first).__module__.startswith("mcframe.")
        if is_users and (fault := transform_fault(first, position[:2], gradients=False)):
            raise InputError(fault[1])
