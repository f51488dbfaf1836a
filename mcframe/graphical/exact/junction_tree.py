"""Exact inference by the junction tree algorithm."""

import attrs

from mcframe.core.errors import InputError
from mcframe.core.types import Points, Seed
from mcframe.graphical.exact.elimination import BYTES_PER_ENTRY, Calibrated
from mcframe.graphical.models.model import Marginals, Model, as_model, coded
from mcframe.inputs.memory import format_bytes, total_memory
from mcframe.inputs.validation import as_count, as_generator

_SHARE_OF_MEMORY = 0.5


@attrs.frozen(eq=False)
class JunctionTree:
    """Exact marginals, log Z and draws, at a cost exponential in the width of the tree.

    Lauritzen and Spiegelhalter (1988). The order of elimination is the cheapest that a few greedy
    rules find, once the evidence is taken out.

    Raises:
        InputError: If the tree would not fit in memory. Nothing large has been allocated by then.
        ImpossibleEvidenceError: If the evidence has probability 0.
    """

    model: Model = attrs.field(converter=as_model)
    _tree: Calibrated = attrs.field(init=False, repr=False)

    @_tree.default
    def _calibrate(self) -> Calibrated:
        room = _SHARE_OF_MEMORY * total_memory()
        tree = coded(self.model).query.tree(room // BYTES_PER_ENTRY)
        if tree is None:
            raise InputError(
                f"The junction tree of {self.model!r} is too wide: it would need more than "
                f"{format_bytes(room)}, which is half of this machine's memory. Sample instead, "
                "by Gibbs with mc.Sampler(model) or, if it is directed, by LikelihoodWeighting; or "
                "approximate with BeliefPropagation."
            )
        return tree

    @property
    def log_normalizer(self) -> float:
        """The value of log Z. For a Bayesian network, the log probability of the evidence."""
        return self._tree.log_normalizer

    def marginals(self) -> Marginals:
        """`{name: {state: probability}}` given the evidence, for every variable."""
        return coded(self.model).marginals(self._tree.marginals)

    def draw(self, rng: Seed | None, n: int) -> Points:
        """`n` exact, independent draws given the evidence, laid out as the model's points."""
        query, n = coded(self.model).query, as_count(n, "n")
        query.require_room(n)
        codes = query.blank(n)
        self._tree.sampler.fill(as_generator(rng), codes)
        return coded(self.model).decode(codes)
