"""A compiled target with its integers summed out, and exact draws of those given the rest.

The integers fall into groups that share no term of the log density, such as the label of each
observation of a mixture. A *choice* sets every group at once to one of its joint values. So the
terms at a few choices give every group's conditional distribution, and their sum.
"""

import contextlib
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived, joined
from mcframe.spaces import Named, Space
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.spaces.variables import cast, variables_of
from mcframe.targets.integer_terms import FEW_VALUES, IntegerTerms, terms_of
from mcframe.targets.jax_density import JaxDensity, program_of

_MOST_NUMBERS = 2**20  # terms at all the choices, for one point; and in one call
_TRIED = 8  # random values of the integers, at each of a few points
_MISMATCH = 1e-6  # in a log density, and as a share of its terms' sizes


@attrs.frozen(eq=False)
class _MarginalDensity:
    """The function of one point of the reals that `JaxDensity` compiles.

    Attributes:
        choices: The values `(c, m)` of the integers.
        owners: The group that each term depends on; for none, the number of groups.
        sizes: Each group's number of joint values. Later choices repeat the earlier ones.
    """

    target: JaxDensity
    choices: Array
    owners: Array
    sizes: Array

    def __call__(self, reals: dict[str, Any]) -> Any:
        import jax
        import jax.numpy as jnp

        parts = variables_of(self.target.space)
        integers = Named(**{name: part for name, part in parts.items() if not part.continuous})
        chosen = jax.tree.map(jnp.asarray, cast(integers, from_columns(integers, self.choices)))

        def terms_at(values: dict[str, Any]) -> Any:
            return program_of(self.target).terms_at({**reals, **values})[0]

        terms, groups = jax.vmap(terms_at, out_axes=1)(chosen), len(self.sizes)
        table = jnp.zeros((groups + 1, len(self.choices))).at[self.owners].add(terms)
        is_new = np.arange(len(self.choices)) < self.sizes[:, None]
        sums = jax.nn.logsumexp(jnp.where(is_new, table[:groups], -np.inf), axis=1)
        return table[groups, 0] + sums.sum()


@attrs.frozen(eq=False)
class SummedOut:
    """The density of a target's reals alone, and the way back to whole points.

    Attributes:
        marginal: That density.
        groups: The group of each integer.
    """

    marginal: JaxDensity
    terms: IntegerTerms
    groups: Array

    @property
    def space(self) -> Space:
        """That of the whole points."""
        return self._density.target.space

    @property
    def group_count(self) -> int:
        """The uniform numbers that `completed` takes for a point."""
        return len(self._density.sizes)

    def completed(self, reals: Points, uniforms: Array) -> tuple[Points, Array, Derived, Array]:
        """Whole points, their log density and derived values, and whether the groups held there."""
        rows = np.zeros((len(uniforms), self.terms.examples.shape[1]))
        is_real = np.isin(np.arange(rows.shape[1]), self.terms.columns, invert=True)
        rows[:, is_real] = as_columns(self.marginal.space, reals)
        step = max(1, _MOST_NUMBERS // (len(self._density.choices) * len(self._density.owners)))
        found = []
        for start in range(0, len(rows), step):
            table = self._table(some := rows[start : start + step])
            weights = np.exp(table - table.max(axis=0))[..., :-1].cumsum(axis=0)
            picks = (weights[:-1] < uniforms[start : start + step] * weights[-1]).sum(axis=0)
            found.append(self._at(some, table, picks))
        log_density, derived, holds = zip(*found, strict=True)
        x = cast(self.space, from_columns(self.space, rows))
        derived_values = joined(derived, list(map(len, holds)))
        return x, np.concatenate(log_density), derived_values, np.concatenate(holds)

    def holds_by_trial(self) -> bool:
        """Whether the groups' terms add up at random values of the integers."""
        rows = np.repeat(self.terms.examples, _TRIED, axis=0)
        picks = np.random.default_rng(0).integers(
            self._density.sizes, size=(len(rows), self.group_count)
        )
        return bool(self._at(rows, self._table(rows), picks)[2].all())

    @property
    def _density(self) -> _MarginalDensity:
        return self.marginal.fn  # type: ignore[return-value]

    def _table(self, rows: Array) -> Array:
        """The sums `(c, n, groups + 1)` of each group's terms, and last of all the others."""
        choices, owners, sizes = self._density.choices, self._density.owners, self._density.sizes
        tried = np.repeat(rows[None], len(choices), axis=0)
        tried[..., self.terms.columns] = choices[:, None]
        terms = self.terms.evaluate(tried.reshape(-1, rows.shape[1]))[0]
        adding = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.arange(len(owners)))), (len(sizes) + 1, len(owners))
        )
        table = np.fmax((adding @ terms.T).T, -np.inf).reshape(len(choices), len(rows), -1)
        is_new = np.arange(len(choices))[:, None, None] < np.append(sizes, 1)
        return np.where(is_new, table, -np.inf)

    def _at(self, rows: Array, table: Array, picks: Array) -> tuple[Array, Derived, Array]:
        """Set the integers of `rows` by each group's pick, and evaluate them."""
        integers = np.arange(len(self.groups))
        rows[:, self.terms.columns] = self._density.choices[picks[:, self.groups], integers]
        terms, derived = self.terms.evaluate(rows)
        own = np.take_along_axis(table[..., :-1], picks[None], axis=0)[0]
        found, expected = np.fmax(terms.sum(axis=1), -np.inf), own.sum(axis=1) + table[0, :, -1]
        slack = _MISMATCH * (1 + _MISMATCH * np.abs(terms).sum(axis=1))
        return found, derived, (found == expected) | (np.abs(found - expected) <= slack)


def summed_out(target: Target) -> SummedOut | None:
    """None unless the target has reals, and all its integers fall into groups of few values."""
    parts = variables_of(target.space).items()
    reals = {name: part for name, part in parts if part.continuous}
    if not any(part.dimension for part in reals.values()) or (terms := terms_of(target)) is None:
        return None
    assert isinstance(target, JaxDensity)
    known = program_of(target).memo
    if "summed" not in known:
        known["summed"] = None
        # If the sum cannot be traced, the integers are swept. A real fault shows in that run.
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            found = _by_groups(target, Named(**reals), terms)
            if found and found.holds_by_trial() and program_of(found.marginal):
                known["summed"] = found
    return known["summed"]  # type: ignore[no-any-return]


def _by_groups(target: JaxDensity, reals: Named, terms: IntegerTerms) -> SummedOut | None:
    count, groups = connected_components(terms.neighbours, directed=False)
    if not terms.count.all() or np.bincount(groups, np.log2(terms.count)).max() > np.log2(
        FEW_VALUES
    ):
        return None
    # Within a group, the choices count through its values like the digits of a number.
    sizes, places = np.ones(count, int), np.empty(len(groups), int)
    for index, group in enumerate(groups):
        places[index], sizes[group] = sizes[group], sizes[group] * terms.count[index]
    if sizes.max() * terms.uses.shape[0] > _MOST_NUMBERS:
        return None
    choices = terms.low + np.arange(sizes.max())[:, None] // places % terms.count
    owners, (term, integer) = np.full(terms.uses.shape[0], count), terms.uses.nonzero()
    owners[term] = groups[integer]
    return SummedOut(
        JaxDensity(_MarginalDensity(target, choices, owners, sizes), reals), terms, groups
    )
