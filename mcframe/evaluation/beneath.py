"""What a view can get from the evaluator beneath it: its tally, a gradient, compiled steps."""

from typing import Any

from mcframe.core.errors import InputError
from mcframe.core.types import Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.tally import Tally
from mcframe.evaluation.views import View
from mcframe.transforms.linear import Linear

_WINDOW = 25  # trajectories, for which a map of burn-in can be expected to keep its form


def _evaluator_of(view: View) -> Evaluator | None:
    while isinstance(view, Mapped):
        view = view.inner
    return getattr(view, "evaluator", None)


def _in_own_coordinates(view: View, x: Points) -> Points:
    while isinstance(view, Mapped):
        view, x = view.inner, view.outward(x)[0]
    return x


def tally_of(view: View) -> Tally:
    """Where the view's evaluations are counted; an unlimited tally if they are not."""
    evaluator = _evaluator_of(view)
    return Tally() if evaluator is None else evaluator.tally


def is_noisy(view: View) -> bool:
    """Whether the view's values are estimates, as those of a `NoisyPosterior` are."""
    evaluator = _evaluator_of(view)
    return bool(evaluator and evaluator.is_noisy)


def may_obtain_gradient(view: View) -> bool:
    """Whether the view is of a whole, continuous target whose function has yet to be recorded."""
    evaluator = _evaluator_of(view)
    return bool(evaluator and evaluator.may_record and evaluator.space.continuous and view.whole)


def obtain_gradient(view: View, position: Points) -> bool:
    """Whether the view has a gradient, once its function has been recorded here if it may be."""
    if may_obtain_gradient(view) and (evaluator := _evaluator_of(view)):
        evaluator.record(_in_own_coordinates(view, position))
    return view.has_gradient


def require_gradient(view: View, position: Points, kernel: str) -> None:
    """Refuse a view that can have no gradient, with the reason if the run has found one."""
    if view.has_gradient:
        return
    reason = ""
    if evaluator := _evaluator_of(view):
        if evaluator.may_record:
            evaluator.record(_in_own_coordinates(view, position))
        if view.has_gradient:
            return
        evaluator.require_sound_gradient()
        reason = evaluator.tally.autodiff
    raise InputError(
        f"{kernel} needs the target's gradient. Define gradient(x) on the target, pass gradient= "
        f"to Density or Posterior, use JaxDensity, or leave the kernel out. {reason}".strip()
    )


class CompiledSteps:
    """Leapfrog steps on a view in one compiled call, which counts its gradients."""

    def __init__(self, evaluator: Evaluator, leapfrog: Any) -> None:
        self._tally, self._leapfrog = evaluator.tally, leapfrog

    def __call__(self, x: Any, *others: Any, steps: int, limit: float) -> Any:
        self._tally.gradients += len(x) * (steps - 1)
        return self._leapfrog(x, *others, steps, limit)


def compiled_steps(
    view: View, mass: Linear, chains: int, steps: float, *, is_tuned: bool
) -> CompiledSteps | None:
    """Those for trajectories of about so many steps, if compiling them has come to pay.

    It has once the steps taken in NumPy, under maps of this form, have cost what compiling does,
    with those that are likely to follow. All that is judged from counts, so a seed gives the same
    draws whatever has been compiled before.
    """
    evaluator, layers = view.compiled_parts() if isinstance(view, Mapped) else (None, ())
    trajectories = evaluator.trajectories if evaluator and steps > 1 else None
    if not (evaluator and trajectories and (leapfrog := trajectories.through(layers, mass))):
        return None
    tally = evaluator.tally
    if (forgone := tally.forgone.get(leapfrog.form, 0.0)) < leapfrog.compiling_cost:
        saving = (steps - 1) * leapfrog.saving(chains, view.space.dimension)
        pays = (
            forgone + saving * (tally.steps_ahead if is_tuned else _WINDOW)
            >= leapfrog.compiling_cost
        )
        if pays and leapfrog.is_slight(chains, view.space.dimension):
            return None
        total = leapfrog.compiling_cost if pays else forgone + saving
        tally.forgone = {**tally.forgone, leapfrog.form: float(total)}
        if not pays:
            return None
    return CompiledSteps(evaluator, leapfrog)
