import dataclasses

import attrs
import numpy as np

import mcframe as mc
from tests.chains import batched, normal


@attrs.frozen
class WithAttrs(mc.State):
    double: np.ndarray = attrs.field(kw_only=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithDataclass(mc.State):
    double: np.ndarray


@attrs.frozen
class Caching(mc.Kernel):
    kind: type

    def start(self, rng, target, position):
        return self.kind(position, target.log_density(position), double=2 * position)

    def step(self, rng, target, state):
        assert not state.position.flags.writeable
        return self.start(rng, target, state.double / 4 + rng.normal(0, 0.75**0.5, (4, 2)))


def test_a_dataclass_subclass_runs_as_an_attrs_one_does():
    first, second = (
        mc.Sampler(batched(normal), Caching(kind), chains=4).burn_in(5).run(20, rng=0)["x"]
        for kind in (WithAttrs, WithDataclass)
    )
    np.testing.assert_array_equal(first, second)
