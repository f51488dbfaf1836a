"""The rule that suits HMC's steps to coordinates in which the target is nearly normal."""

import attrs
from numpy.random import Generator

from mcframe.adaptation.adapter import Adapter, Tuning, current_parameters, with_parameters
from mcframe.core.state import Window
from mcframe.evaluation.views import View
from mcframe.kernels.hmc.leapfrog import Dynamics


@attrs.frozen
class StandardSteps(Adapter):
    """Makes the steps of `Hamiltonian` exact for a standard normal, once a map has been learned.

    It comes between `LearnedCoordinates` and `StepSize`. See `Dynamics.squeeze`.
    """

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        return self.adapt(rng, view, tuning, window)

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        before = current_parameters(self, tuning, view.space.dimension, Dynamics)
        dynamics = attrs.evolve(before, standard=bool(tuning.transform.layers)).resized(1)
        return tuning.changed(kernel=with_parameters(tuning.kernel, dynamics))
