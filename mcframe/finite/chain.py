"""A Markov chain given by its transition matrix."""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array, Seed
from mcframe.finite import evolution, hitting, matrices, paths, spectrum, structure
from mcframe.finite.labelled import states_of, table_by_label
from mcframe.finite.sequences import observed_rows
from mcframe.finite.solvers import stationary_law
from mcframe.finite.state_names import StateNames, as_list
from mcframe.inputs.labels import is_series
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_count, as_generator, as_positive


@attrs.frozen(eq=False, init=False, repr=False)
class MarkovChain:
    """A Markov chain on finitely many states.

    A distribution is returned as an array in the order of `states`. It may be given as that, as a
    dict or a pandas Series of probabilities by state, or as a single state.

    Args:
        matrix: P[i, j] is the probability of going from i to j, so rows sum to 1. It may be a SciPy
            sparse array, and a large one is never made dense. A DataFrame, or a Series indexed by
            pairs of states, is matched by label.
        states: A name for each state. By default they are the table's labels, or else 0, 1, 2 and
            so on.
    """

    matrix: matrices.Matrix
    _names: StateNames

    def __init__(self, matrix: Any, states: Iterable[Hashable] | None = None) -> None:
        states = None if states is None else as_list(states, "states")
        matrix, states = table_by_label(matrix, states, "The matrix")
        square = matrices.as_square(matrix, "The matrix")
        names = StateNames.of(states, square.shape[0])
        self.__attrs_init__(matrices.as_stochastic(square, "The matrix", names.label), names)

    @classmethod
    def from_sequence(
        cls,
        sequence: Iterable[Any],
        states: Iterable[Hashable] | None = None,
        *,
        pseudocount: float = 0,
        time_axis: int | None = None,
    ) -> "MarkovChain":
        """The chain that makes observed sequences likeliest: P[i, j] ∝ count(i, j).

        NaN, None, `pd.NA`, NaT and masked entries are gaps. No transition is counted across a gap,
        or from one sequence to the next.

        Args:
            sequence: The states visited, in order. Several sequences may come as a list or dict of
                lists, arrays or Series, as a 2-D array, as a DataFrame, or as a groupby of one
                column. A string or a tuple inside a list is one state.
            states: All the states. By default those seen: in the order of a categorical's
                categories, or else sorted if they can be.
            pseudocount: Added to the count of every transition, seen or not.
            time_axis: 1 if each row of a table is a sequence, and 0 if each column is. For an
                array the default is 1. A DataFrame of several rows and columns has no default.
        """
        rows, names = observed_rows(sequence, states, time_axis)
        if pseudocount != 0:
            as_positive(pseudocount, "pseudocount")
            require_memory(24 * len(names.states) ** 2, "A dense matrix", "Use no pseudocount.")
        return cls(paths.observed_matrix(rows, names, pseudocount), names.states)

    @classmethod
    def metropolis_hastings(
        cls, weights: Any, proposal: Any, states: Iterable[Hashable] | None = None
    ) -> "MarkovChain":
        """The exact Metropolis-Hastings chain: P[i, j] = min(Q[i, j], Q[j, i] w[j] / w[i]).

        Args:
            weights: The target w, up to a constant factor. A Series is matched by label.
            proposal: The matrix Q, whose rows sum to 1, in any form that `MarkovChain` takes.
            states: A name for each state. By default the labels of the proposal, or else of the
                weights.
        """
        states = None if states is None else as_list(states, "states")
        proposal, states = table_by_label(proposal, states, "The proposal")
        square = matrices.as_square(proposal, "The proposal")
        if states is None and is_series(weights) and len(weights) == square.shape[0]:
            states = states_of(weights.index)
        names = StateNames.of(states, square.shape[0])
        w = names.in_order(weights, "weights")
        if w.shape != square.shape[:1] or not (w.min() >= 0 and 0 < w.max() < np.inf):
            raise InputError(
                f"weights must be {square.shape[0]} finite numbers, none negative and not all 0, "
                f"not {weights!r:.80}. For logarithms, pass np.exp(logs - logs.max())."
            )
        offered = matrices.as_stochastic(square, "The proposal", names.label)
        matrix = matrices.metropolis_hastings_matrix(w.astype(float), offered)
        return cls(matrix, None if states is None else names.states)

    def __repr__(self) -> str:
        kind = "sparse" if sparse.issparse(self.matrix) else "dense"
        return f"MarkovChain({len(self.states):,} states, {kind})"

    @property
    def states(self) -> Sequence[Any]:
        """The states' names, in the order of the matrix's rows."""
        return self._names.states

    @property
    def classes(self) -> list[list[Any]]:
        """The communicating classes: the largest groups of states that all reach each other."""
        return self._names.listed(sorted(self._classes[0] + self._classes[1], key=min))

    @property
    def recurrent_classes(self) -> list[list[Any]]:
        """The classes that are never left."""
        return self._names.listed(self._classes[0])

    @property
    def transient_classes(self) -> list[list[Any]]:
        """The classes that are left for good, sooner or later."""
        return self._names.listed(self._classes[1])

    @property
    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return len(self._classes[0][0]) == len(self.states)

    @functools.cached_property
    def period(self) -> int:
        """The greatest common divisor of the times at which a return to a state is possible.

        For a reducible chain, the least common multiple of the periods of the recurrent classes.
        """
        periods = structure.periods(sparse.csr_array(self.matrix), self._classes[0])
        return math.lcm(*periods.tolist())

    @property
    def is_aperiodic(self) -> bool:
        """Whether the period is 1."""
        return self.period == 1

    @functools.cached_property
    def is_reversible(self) -> bool:
        """Whether π[i] P[i, j] = π[j] P[j, i] for all i and j, and every stationary π."""
        # A class of one or two states has no cycle to go round.
        large = (self._within(members) for members in self._classes[0] if len(members) > 2)
        return all(structure.balanced_log_law(moves) is not None for moves in large)

    def stationary(self) -> Array:
        """The distribution π with πP = π, if there is only one."""
        if (count := len(self._classes[0])) > 1:
            first, second = (self.states[members[0]] for members in self._classes[0][:2])
            raise InputError(
                f"This chain has several stationary distributions, as it has {count:,} recurrent "
                f"classes: {first!r} and {second!r}, for example, never reach each other. "
                "stationary_laws() lists them all."
            )
        return np.asarray(self._laws[0].copy())

    def stationary_laws(self) -> Array:
        """A row for each of the `recurrent_classes`. Their mixtures are all that are stationary."""
        return self._laws.copy()

    def distribution(self, initial: Any, steps: int) -> Array:
        """The distribution after `steps` steps from `initial`."""
        law = self._names.law(initial, "initial")
        return evolution.evolved(law, self.matrix, as_count(steps, "steps"))

    def hitting_times(self, targets: Any) -> Array:
        """The expected number of steps until the chain is first at a target, from each state.

        It is 0 at a target, and infinite where there is any chance of never reaching one.

        Args:
            targets: A state, a list or set of states, or a Boolean for each state.
        """
        return hitting.hitting_times(self._moves, self._names.mask(targets, "targets"))

    def hitting_probabilities(self, targets: Any) -> Array:
        """The probability that the chain is ever at a target, from each state. It is 1 at a target.

        Args:
            targets: A state, a list or set of states, or a Boolean for each state.
        """
        return hitting.hitting_probabilities(self._moves, self._names.mask(targets, "targets"))

    def absorption_probabilities(self) -> Array:
        """[i, k] is the probability of ending in `recurrent_classes[k]`, from state i.

        An absorbing state is a class of its own. Each row sums to 1.
        """
        count = len(self._classes[0])
        require_memory(
            48 * len(self.states) * count,
            f"Absorption in each of {count:,} classes",
            "Use hitting_probabilities for those that you need.",
        )
        return hitting.absorption_probabilities(self._moves, self._classes[0])

    def gains_and_losses(self, law: Any) -> tuple[Array, Array]:
        """The master equation: in one step, each state's probability changes by gain - loss.

        Under the distribution p, state j gains Σ p[i] P[i, j] and loses Σ p[j] P[j, i], over i ≠ j.
        """
        p = self._names.law(law, "law")
        return self._moves.T @ p, p * self._moves.sum(axis=1)

    def in_global_balance(self, law: Any, *, tolerance: float = 1e-9) -> bool:
        """Whether gains equal losses, to within `tolerance` of the total flow between states."""
        gains, losses = self.gains_and_losses(law)
        allowed = as_positive(tolerance, "tolerance") * losses.sum()
        return bool(np.abs(gains - losses).sum() <= allowed)

    def in_detailed_balance(self, law: Any, *, tolerance: float = 1e-9) -> bool:
        """Whether each flow p[i] P[i, j] equals that back, to within `tolerance` of their total."""
        flows = sparse.diags_array(self._names.law(law, "law")) @ self._moves
        return bool(abs(flows - flows.T).sum() <= as_positive(tolerance, "tolerance") * flows.sum())

    def eigenvalues(self, k: int | None = None) -> Array:
        """The `k` eigenvalues of largest modulus, largest first.

        By default all of them, or 6 for a large sparse chain.
        """
        return 1 - self._decay_rates(None if k is None else as_count(k, "k", 1))

    @functools.cached_property
    def spectral_gap(self) -> float:
        """1 minus the second largest modulus of an eigenvalue. 0 if the chain never mixes."""
        if len(self._classes[0]) > 1 or self.period > 1:
            return 0.0
        if len(self.states) == 1:
            return 1.0
        # Where both are lost in rounding error, either may be the one that stands for 0.
        gap = float(np.clip(spectrum.gaps(self._decay_rates(2)).max(), 0, 1))
        if gap < (rounding := 1e-13 * self._moves.sum(axis=1).max()):
            warn(
                f"The spectral gap is below {rounding:.1g}, where rounding error may swamp it. "
                "mixing_time() keeps its precision on such a chain."
            )
        return gap

    def distance(self, steps: int, initial: Any = None) -> float:
        """The total variation distance to stationarity; by default from the worst start."""
        laws = evolution.evolved(self._starts(initial), self.matrix, as_count(steps, "steps"))
        return evolution.total_variation(laws, self.stationary())

    def mixing_time(self, tolerance: float = 0.25, initial: Any = None) -> int:
        """The fewest steps after which `distance` is at most `tolerance`."""
        tolerance, stationary = as_positive(tolerance, "tolerance"), self.stationary()
        if self.period > 1:
            raise InputError(
                f"This chain has period {self.period}, so its distribution cycles and it has no "
                "mixing time. The lazy chain, with the matrix (I + P) / 2, has one."
            )
        return evolution.time_to_mix(self._starts(initial), self.matrix, stationary, tolerance)

    def simulate(
        self, rng: Seed | None, steps: int, start: Any, *, chains: int | None = None
    ) -> Array:
        """The states visited, `start` included: `(steps + 1,)`, or `(chains, steps + 1)`.

        `start` is a state, or a distribution to draw it from.
        """
        generator, steps = as_generator(rng), as_count(steps, "steps")
        n = 1 if chains is None else as_count(chains, "chains", 1)
        require_memory(16 * n * steps, f"{n * steps:,} steps", "Take fewer.")
        starts = generator.choice(len(self.states), n, p=self._names.law(start, "start"))
        rows = paths.draw_paths(generator, sparse.csr_array(self.matrix), starts, steps)
        return self._names.at(rows[0] if chains is None else rows)

    @functools.cached_property
    def _moves(self) -> matrices.Sparse:
        return matrices.moves_of(self.matrix)

    @functools.cached_property
    def _classes(self) -> tuple[list[Array], list[Array]]:
        """The indices of the states of each recurrent class, and then of each transient class."""
        return structure.communicating_classes(self._moves)

    @functools.cached_property
    def _laws(self) -> Array:
        shape = len(self._classes[0]), len(self.states)
        require_memory(
            16 * math.prod(shape), f"{shape[0]:,} distributions", "Solve one class at a time."
        )
        laws = np.zeros(shape)
        for law, members in zip(laws, self._classes[0], strict=True):
            law[members] = stationary_law(self._within(members)) if len(members) > 1 else 1
        return laws

    def _within(self, members: Array) -> matrices.Sparse:
        return matrices.tidy(self._moves[members][:, members])

    def _starts(self, initial: Any) -> Array:
        if initial is None:
            return evolution.every_start(self.matrix)
        return self._names.law(initial, "initial")

    def _decay_rates(self, k: int | None) -> Array:
        """1 - λ for the `k` eigenvalues λ of largest modulus."""
        n, symmetric = len(self.states), not self._classes[1] and self.is_reversible
        if sparse.issparse(self.matrix) and n > matrices.SMALL and (k or 6) < n // 4:
            return spectrum.slowest_decay_rates(self._moves, k or 6, symmetric=symmetric)
        return spectrum.all_decay_rates(self._moves, symmetric=symmetric)[:k]
