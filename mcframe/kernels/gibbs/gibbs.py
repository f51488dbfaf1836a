"""The Gibbs sampler."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import DEFAULT_BURN_IN, AdaptiveKernel, Plan
from mcframe.adaptation.equilibrium import is_climbing
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.core import points
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, as_view
from mcframe.inputs.validation import one_of
from mcframe.kernels.gibbs.block_moves import Move, after_conditionals, by_kernel, read_move
from mcframe.kernels.gibbs.blocks import Key, as_key, require_coverage, title_of
from mcframe.kernels.gibbs.exact_conditionals import warn_of_shared_noise, with_draws
from mcframe.plugins.registry import resolve
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of

Update = Kernel | Callable[[Generator, Points], Any]

_PATIENCE = 3000  # sweeps of burn-in that the blocks may ask for once the joint density is steady
_WATCHED = 150  # sweeps, after which chains that share their noise have merged
_WINDOW = 25  # sweeps, where only exact conditionals are watched
_VISITS = 400  # the fewest updates of each block in burn-in


@attrs.frozen(eq=False)
class _Swept(State):
    """A state whose arrays are read-only already."""

    position: Points = attrs.field()
    log_density: Array
    stats: Mapping[str, Array]


def _as_updates(blocks: Mapping[Any, Any]) -> dict[Key, Update]:
    if not isinstance(blocks, Mapping) or not blocks:
        raise InputError(
            'Gibbs needs a dict from each block to its update, such as {"mu": draw_mu, '
            f'"tau": mc.Slice()}}, not {blocks!r}.'
        )
    return {as_key(key): _as_update(key, update) for key, update in blocks.items()}


def _as_update(key: Key, update: Any) -> Any:
    if callable(update) and not isinstance(update, type):
        return update
    try:
        return resolve("kernel", update)
    except InputError as error:
        raise InputError(
            f"The update of the block {key!r} must be an exact conditional fn(rng, p) or a kernel. "
            f"{error}"
        ) from None


@attrs.frozen(eq=False)
class Gibbs(AdaptiveKernel):
    """Update one block of variables at a time, given the others (Geman and Geman 1984).

    A kernel's stats appear under its block, as `"tau.accepted"`. `"accepted"` is the share
    accepted among the kernels that report it, and `"diverging"` says whether any diverged.

    Args:
        blocks: `{block: update}`. A block is a name, a slice such as `"z[0:4]"`, or a tuple of
            those. Together they must cover the space, and they may overlap. An update is a kernel,
            which sees the joint density as a function of its block and tunes itself in burn-in, or
            an exact conditional `fn(rng, p)`. That is given all chains' points, and returns the
            block's new values `(n, *shape)`; for a tuple, a dict or a tuple of them. If every
            update is a conditional, a space will do for the target.
        scan: `"systematic"`: a step updates every block in order, which does not keep detailed
            balance. `"random"`: a step updates one block, chosen once for all chains.
    """

    blocks: Mapping[Key, Update] = attrs.field(converter=_as_updates)
    scan: str = attrs.field(
        default="systematic", kw_only=True, validator=one_of("systematic", "random")
    )
    _earned_patience: int = attrs.field(default=0, init=False, repr=False)
    _has_watched: bool = attrs.field(default=False, init=False, repr=False)

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        unordered = self.scan == "random" or len(self.blocks) == 1
        return unordered and all(kernel.reversible for kernel in self._kernels.values())

    @property
    def ensemble(self) -> bool:  # type: ignore[override]
        return any(kernel.ensemble for kernel in self._kernels.values())

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        return self.scan == "random" or any(each.lockstep for each in self._kernels.values())

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view = as_view(target)
        moves = self._moves(view.space)
        if self.scan == "random":
            chosen = int(rng.integers(len(moves)))
            moves = moves[chosen : chosen + 1]
        named = type(state.position) is dict
        arrays = dict(state.position) if named else {points.UNNAMED: state.position}
        log_density: Array | None = state.log_density
        reports = {}
        for move in moves:
            if move.space is not None:
                if log_density is None:
                    log_density = after_conditionals(view, arrays)
                arrays, log_density, reports[move.title] = by_kernel(
                    rng, move, view, arrays, log_density
                )
                continue
            drawn = move.update(rng, arrays.copy() if named else arrays[points.UNNAMED])
            log_density, name = None, move.variable
            # The usual case needs none of the general reader's work, which would cost as much as
            # the conditional itself.
            if name and type(drawn) is np.ndarray:
                old = arrays[name]
                if drawn.shape == old.shape and drawn.dtype is old.dtype:
                    arrays[name] = drawn = drawn.view()
                    drawn.setflags(write=False)
                    continue
            arrays = with_draws(move.block, arrays, drawn)
        if log_density is None:
            has_density = view.has_density
            log_density = after_conditionals(view, arrays) if has_density else state.log_density
        stats = inner_kernels.joint_stats(reports) if reports else {}
        if self.scan == "random":
            stats["block"] = np.full(len(log_density), chosen)
            if self._kernels:
                stats.setdefault("accepted", np.ones(len(log_density)))
        return _Swept(arrays if named else arrays[points.UNNAMED], log_density, stats)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Gibbs":
        view, arrays = as_view(target), points.by_name(window.position)
        sweeps, blocks = window.elapsed // self._steps_in_a_sweep, dict(self.blocks)
        last = {name: array[:, -1] for name, array in arrays.items()}
        watching = self._watching and sweeps < _WATCHED and not window.final
        for index, move in enumerate(self._moves(view.space)):
            steps = window.stats["block"][0] == index if self.scan == "random" else slice(None)
            own = inner_kernels.window_for(
                window, move.title, steps, move.block.of(arrays, leading=2)
            )
            if move.space is not None:
                inner = move.view(view, last)
                own = attrs.evolve(inner_kernels.window_within(own, inner), elapsed=sweeps)
                blocks[move.block.key] = inner_kernels.adapted(rng, move.update, inner, own)
            elif self._watching and not watching:
                warn_of_shared_noise(move.title, own.position)
        # A block takes the joint density's noise for its own, so it is not the last judge of
        # whether the chains have arrived.
        log_density, dimension = window.stats["log_density"], view.space.dimension
        arriving = is_climbing(log_density, dimension) or stragglers(log_density, dimension).any()
        patience = max(self._patience, 2 * window.elapsed if arriving else 0)
        return replaced(self, blocks=blocks, _earned_patience=patience, _has_watched=not watching)

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        view = as_view(target)
        state = State(position, inner_kernels.log_density_at(view, position))
        return self.restart_chains(rng, view, state, None)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        exact = [move.title for move in self._moves(view.space) if move.space is None]
        if exact and np.any(view.temperature != 1):
            raise InputError(
                f"The exact conditional of {exact[0]!r} cannot be tempered: it draws at "
                f"temperature 1, and the target here is at {np.max(view.temperature):.3g}. Give "
                "that block a kernel, such as mc.Slice(), or do not anneal or temper."
            )
        return state

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        arrays, blocks = dict(points.by_name(position)), dict(self.blocks)
        for move in self._moves(view.space):
            if move.space is not None:
                inner, own = move.view(view, arrays), move.block.of(arrays)
                blocks[move.block.key], found = inner_kernels.prepared(
                    rng, move.update, inner, view, own
                )
                if found is not own:
                    arrays = with_draws(move.block, arrays, found)
                    position = batch_of(view.space, arrays)
        same = all(blocks[key] is update for key, update in self.blocks.items())
        return self if same else replaced(self, blocks=blocks), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        sweep, moves = self._steps_in_a_sweep, self._moves(view.space)
        plans = [
            adaptive.plan_of(move.update, move.view(view, {}), elapsed // sweep)
            for move in moves
            if move.space is not None
        ]
        plan = inner_kernels.joint_plan(plans or [Plan(burn_in=0, tunes=False)])
        steps = min(max(_VISITS, plan.burn_in) * sweep, self._patience)
        return attrs.evolve(
            plan,
            burn_in=max(steps, DEFAULT_BURN_IN) if len(plans) < len(moves) else steps,
            window=sweep * (plan.window or _WINDOW),
            tunes=plan.tunes or self._watching,
            # What is lost to one block may be a mode of the joint density.
            rescue=plan.rescue and len(moves) == 1,
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = inner_kernels.joint_report(self._kernels, trace)
        return {"kernel": "Gibbs", "scan": self.scan, **choices}, warnings

    def _moves(self, space: Space) -> tuple[Move, ...]:
        """The blocks, read against `space`. The last space's are remembered."""
        known, moves = self._memo[0]
        if known is not space:
            moves = tuple(read_move(key, update, space) for key, update in self.blocks.items())
            require_coverage([move.block for move in moves], space)
            self._memo[0] = space, moves
        return moves

    @cached_property
    def _memo(self) -> list[tuple[Space | None, tuple[Move, ...]]]:
        return [(None, ())]

    @cached_property
    def _kernels(self) -> dict[str, Kernel]:
        pairs = self.blocks.items()
        return {title_of(key): each for key, each in pairs if isinstance(each, Kernel)}

    @property
    def _steps_in_a_sweep(self) -> int:
        return len(self.blocks) if self.scan == "random" else 1

    @property
    def _patience(self) -> int:
        """The most burn-in that the blocks' kernels may ask for."""
        return max(_PATIENCE * self._steps_in_a_sweep, getattr(self, "_earned_patience", 0))

    @property
    def _watching(self) -> bool:
        """Whether the exact conditionals are still to be checked on a window."""
        return len(self._kernels) < len(self.blocks) and not getattr(self, "_has_watched", False)
