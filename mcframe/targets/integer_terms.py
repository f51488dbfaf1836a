"""Which terms of a compiled log density depend on which of its integers.

Integers that share no term are independent given the other variables. They can therefore be summed
out, or updated, all at once. The dependence is found by trial, so every use of it is checked.
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.return_values import Derived
from mcframe.spaces import Integer
from mcframe.spaces.bounds import bounds_of
from mcframe.spaces.flat_tables import as_columns
from mcframe.spaces.integer import ranges
from mcframe.spaces.variables import variables_of
from mcframe.targets.jax_density import JaxDensity, program_of

FEW_VALUES = 256  # an integer with at most this many is tried at them all
_NEARBY = np.array([-3, -1, 1, 2, 7])  # the changes that are tried of any other
_MOST_NUMBERS, _AT_ONCE = 2**30, 2**20  # terms, in one round of trials and in one call
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class IntegerTerms:
    """A target's terms, for points that are laid out as the rows of a table.

    Attributes:
        evaluate: Gives the terms `(n, t)` and the derived values of some rows.
        columns: Those of the table that hold integers, `(m,)`.
        low: The lowest value of each, and `count` its number of values: 0 if it is unbounded.
        bounds: Its lower and upper bound `(2, m)`, which may be infinite.
        uses: Whether each term depends on each integer, `(t, m)`.
        examples: A few rows.
    """

    evaluate: Callable[[Array], tuple[Array, Derived]]
    columns: Array
    low: Array
    count: Array
    bounds: Array
    uses: sparse.csr_array
    examples: Array

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """Whether two integers share a term, `(m, m)`."""
        return (self.uses.T @ self.uses).tocsr()

    def independent_sets(self) -> list[Array]:
        """The integers in few sets, within each of which none shares a term: a greedy colouring."""
        graph, colours = self.neighbours, np.full(len(self.columns), -1)
        for index in np.flatnonzero(self.count != 1):
            taken = colours[graph.indices[graph.indptr[index] : graph.indptr[index + 1]]]
            colours[index] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
        return [np.flatnonzero(colours == each) for each in range(colours.max() + 1)]


def terms_of(target: Target) -> IntegerTerms | None:
    """None unless it is a `JaxDensity` with integers, few enough to be tried, and terms."""
    parts = variables_of(target.space).values()
    if not isinstance(target, JaxDensity) or type(target).log_density is not JaxDensity.log_density:
        return None
    if target.space.continuous or not all(p.continuous or isinstance(p, Integer) for p in parts):
        return None
    try:
        known = program_of(target).memo
        if "terms" not in known:
            known["terms"] = _by_trial(target)
    except Exception:  # JAX may change the form of a jaxpr. A real fault shows in the run.
        return None
    return known["terms"]  # type: ignore[no-any-return]


def _by_trial(target: JaxDensity) -> IntegerTerms | None:
    # A generator of its own leaves a run's draws the same whether or not this has been done.
    rng, parts = np.random.default_rng(0), variables_of(target.space).values()
    is_integer = [np.full(int(np.prod(part.shape)), not part.continuous) for part in parts]
    columns = np.flatnonzero(np.concatenate(is_integer))
    low, count = map(
        np.concatenate, zip(*(ranges(p) for p in parts if not p.continuous), strict=True)
    )
    evaluate, is_few = program_of(target).terms, (count > 0) & (count <= FEW_VALUES)
    examples = np.array(as_columns(target.space, target.initial(rng, 4)), dtype=float)
    # A term may depend on one integer only while another is, or is not, at its lowest.
    examples[0, columns[is_few]], examples[1, columns[is_few]] = (
        low[is_few],
        (low + count - 1)[is_few],
    )
    size = evaluate(examples)[0].shape[1]
    tries = np.where(is_few, count - 1, len(_NEARBY))
    if size < 2 or size * tries.sum() > _MOST_NUMBERS:
        return None
    changed = np.repeat(np.arange(len(columns)), tries)
    order = np.arange(len(changed)) - np.repeat(np.cumsum(tries) - tries, tries)
    shifts = np.where(is_few[changed], order + 1, _NEARBY[order % len(_NEARBY)])
    pairs = []
    for example in examples:
        values = example[columns[changed]] + shifts
        wrapped = (values - low[changed]) % np.maximum(count[changed], 1) + low[changed]
        values, before = np.where(count[changed] > 0, wrapped, values), evaluate(example[None])[0]
        for start in range(0, len(changed), step := max(1, _AT_ONCE // max(size, len(example)))):
            some = changed[start : start + step]
            rows = np.repeat(example[None], len(some), axis=0)
            rows[np.arange(len(some)), columns[some]] = values[start : start + step]
            row, term = np.nonzero(_differ(evaluate(rows)[0], before))
            pairs.append(np.unique(term * len(columns) + some[row]))
    term, integer = np.divmod(np.unique(np.concatenate(pairs)), len(columns))
    uses = sparse.csr_array((np.ones(len(term)), (term, integer)), (size, len(columns)))
    bounds = np.hstack([np.reshape(bounds_of(p), (2, -1)) for p in parts if not p.continuous])
    return IntegerTerms(evaluate, columns, low, count, bounds, uses, examples)


def _differ(a: Array, b: Array) -> Array:
    """Where two arrays of terms differ by more than rounding."""
    return ~np.isclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True)
