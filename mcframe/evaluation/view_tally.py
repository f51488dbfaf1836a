"""The tally beneath a view, for searches and checks that must keep to a share of the budget."""

from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.tally import Tally
from mcframe.evaluation.views import View


def tally_of(view: View) -> Tally:
    """Where the view's evaluations are counted; an unlimited tally if they are not."""
    while isinstance(view, Mapped):
        view = view.inner
    evaluator = getattr(view, "evaluator", None)
    return Tally() if evaluator is None else evaluator.tally
