"""A model's prior, as a distribution on its variables."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph import clone_replace, graph_inputs

import mcframe as mc
from mcframe_pymc.graphs import as_tensor, copies_of_data, folding_constants, value_of
from mcframe_pymc.operations import is_random

Batch = dict[str, np.ndarray]

# A transform must keep this share of the draws, as `ordered` does for up to five exchangeable
# entries. It is judged after so many.
_RAREST, _PATIENCE = 0.004, 5000


@attrs.frozen(eq=False)
class Prior(mc.JaxDensity, mc.Distribution):
    """The density of the free variables, which may lack a constant, and draws of them."""

    draws: Callable[[np.random.Generator, int], Batch]

    def draw(self, rng: np.random.Generator, n: int) -> Batch:
        return self.draws(rng, n)


class PriorDraws:
    """Runs PyMC's own samplers forward, with each observed variable held at its data.

    They know nothing of a transform such as `ordered`, which restricts the density to a part of the
    distribution. Draws outside that part are rejected.

    Args:
        model: Its graph and its data are copied. Nothing is compiled until it is needed.
        spaces: Those of the variables, in the order of the model's free ones.
        transforms: For each free variable, its transform if it is the transformed value that is
            sampled, and otherwise None.
    """

    def __init__(
        self, model: pm.Model, spaces: Mapping[str, mc.Space], transforms: Mapping[Any, Any]
    ) -> None:
        free, observed = model.free_RVs, model.observed_RVs
        graphs = [*free, *observed, *(model.rvs_to_values[rv] for rv in observed)]
        copies = clone_replace(graphs, copies_of_data(graphs))
        rest = copies[len(free) :]
        self._rvs, self._names = copies[: len(free)], [rv.name for rv in free]
        self._observed = list(zip(rest[: len(observed)], rest[len(observed) :], strict=True))
        self._spaces, self._transforms = dict(spaces), [transforms[rv] for rv in free]

    def __getstate__(self) -> bytes:
        # A `pm.CustomDist` makes a class of its own, which `pickle` cannot find again.
        return cloudpickle.dumps({k: v for k, v in vars(self).items() if k != "_sampler"})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __call__(self, rng: np.random.Generator, n: int) -> Batch:
        sampler, generators = self._sampler
        for each in generators:
            each.set_value(np.random.default_rng(rng.integers(2**63)))
        batches, kept, drawn = [], 0, 0
        while kept < n or not batches:
            size = min(max(1, (n - kept) * (drawn + 1) // (kept + 1)), _PATIENCE)
            batch, excluded = self._forward(sampler, size)
            allowed = ~np.any([*excluded.values()], axis=0)
            batches.append({name: each[allowed] for name, each in batch.items()})
            kept, drawn = kept + int(allowed.sum()), drawn + size
            if drawn >= _PATIENCE and kept < _RAREST * drawn:
                name = max(excluded, key=lambda name: excluded[name].sum())
                raise mc.InputError(
                    f"The transform of {name!r} allows only {kept} of {drawn:,} draws of its "
                    "distribution, which is too few to compute the evidence. Build the constraint "
                    "into the prior: for ordered values, sum up positive gaps."
                )
        return {name: np.concatenate([each[name] for each in batches])[:n] for name in self._spaces}

    def require_proper(self) -> None:
        """Raise an `InputError` that names the first variable which cannot be drawn."""
        try:
            self._forward(self._sampler[0], 1)
        except Exception:
            for name, rv in zip(self._names, self._given_data(self._rvs), strict=True):
                try:
                    with folding_constants():
                        _compiled([as_tensor(rv)])()
                except Exception as error:
                    reason = str(error).partition("\n")[0]
                    raise mc.InputError(
                        "The evidence needs a proper prior that can be drawn from, and that of "
                        f"{name!r} is not one ({reason:.200}). Replace a flat or improper prior by "
                        "one that says what values are plausible, and give a pm.CustomDist a "
                        "random= or dist=. mc.Sampler needs neither, but gives no evidence."
                    ) from error
            raise

    @functools.cached_property
    def _sampler(self) -> tuple[Callable[[], list[Any]], list[Any]]:
        """Gives one draw of the random variables, and then of the transformed values."""
        pairs = zip(self._rvs, self._transforms, strict=True)
        with folding_constants():
            values = [each.forward(rv, *rv.owner.inputs) for rv, each in pairs if each]
            outputs = [as_tensor(each) for each in self._given_data([*self._rvs, *values])]
            return _compiled(outputs), [each for each in graph_inputs(outputs) if is_random(each)]

    def _given_data(self, graphs: list[Any]) -> list[Any]:
        def constant(rv: Any, data: Any) -> Any:
            return rv.type.make_constant(value_of(data).astype(rv.dtype))

        with folding_constants():
            return clone_replace(graphs, {rv: constant(rv, data) for rv, data in self._observed})

    def _forward(self, sampler: Callable[[], list[Any]], n: int) -> tuple[Batch, Batch]:
        """`n` draws, and for each variable which of them its transform excludes."""
        batch, excluded = {}, {}
        with folding_constants():
            columns = [np.array(each) for each in zip(*(sampler() for _ in range(n)), strict=True)]
            values = iter(columns[len(self._rvs) :])
            variables = zip(self._spaces.items(), self._transforms, columns, strict=False)
            for (name, space), transform, x in variables:
                batch[name] = (next(values) if transform else x).astype(space.dtype)
                u = space.unconstrain(batch[name]) if space.continuous else x
                # A draw that has overflowed or underflowed is part of the prior, and stays.
                is_exact = (np.isfinite(x) & (x != 0)).reshape(n, -1).all(axis=1)
                excluded[name] = is_exact & np.isnan(u).reshape(n, -1).any(axis=1)
        return batch, excluded


def _compiled(outputs: list[Any]) -> Callable[[], list[Any]]:
    """A function that runs in Python, since compiling would take longer than the draws."""
    return pm.pytensorf.compile([], outputs, mode="FAST_COMPILE")
