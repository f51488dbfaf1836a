"""Every sampler and kernel resumes to the same bits, and gives the same draws on workers."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
import scipy.stats as st

import mcframe as mc
from mcframe import graphical as g
from mcframe.runtime.store.checkpoint import CarryPacker, CarryUnpacker
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.stored_driver import StoredDriver
from tests.runtime.runs import SPACE, assert_same, skewed
from tests.runtime.stores.programs import (
    abc,
    chains,
    counts,
    density,
    mh,
    network,
    posterior,
    slope,
    tail,
)

# The runs are too short to converge.
pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")


SAMPLERS = {
    "default": chains,
    "default with a gradient": lambda: chains(target=density(slope)),
    "default on integers": lambda: chains(target=counts()),
    "random walk": lambda: chains(mh(mc.RandomWalk())),
    "independent": lambda: chains(mh(mc.Independent(posterior().prior))),
    "crank-nicolson": lambda: chains(mh(mc.CrankNicolson())),
    "slice": lambda: chains(mc.Slice()),
    "stretch": lambda: chains(mc.Stretch()),
    "differential evolution": lambda: chains(mc.DifferentialEvolution()),
    "langevin": lambda: chains(mc.Langevin(), density(slope)),
    "hamiltonian": lambda: chains(mc.Hamiltonian(), density(slope)),
    "tempering": lambda: chains(mc.ParallelTempering(), posterior()),
    "cycle": lambda: chains(mc.Cycle([mh(mc.RandomWalk()), mh(mc.UniformWalk(1))])),
    "mixture": lambda: chains(mc.Mixture([mh(mc.RandomWalk()), mc.Stretch()])),
    "gibbs": lambda: chains(
        mc.Gibbs({"z": mh(mc.RandomWalk()), "tau": lambda rng, p: rng.gamma(2, size=len(p["z"]))})
    ),
    "derived values": lambda: chains(
        target=mc.Density(lambda p: (skewed(p), {"twice": 2 * p["z"]}), SPACE, vectorized=True)
    ),
    "network": lambda: chains(target=network()),
    "ising": lambda: chains(target=g.Ising((4, 4), coupling=0.3)),
    "likelihood weighting": lambda: (g.LikelihoodWeighting(network()), 70_000),
    "direct": lambda: (mc.DirectSampler(posterior().prior), 500),
    "antithetic": lambda: (mc.DirectSampler(st.gamma(3), points="antithetic"), 900),
    "sobol": lambda: (mc.DirectSampler(st.gamma(3), points="sobol"), 256),
    "adaptive rejection": lambda: (mc.DirectSampler(mc.AdaptiveRejection(st.gamma(3))), 300),
    "importance": lambda: (mc.ImportanceSampler(density(), posterior().prior, smooth=True), 500),
    "fitted importance": lambda: (mc.ImportanceSampler(density()), 500),
    "rare event": tail,
    "smc": lambda: (mc.SmcSampler(posterior(), particles=40, steps=2), 160),
    "nested": lambda: (mc.NestedSampler(posterior(), live_points=100), 300),
    "abc by tolerance": lambda: (abc(mc.AbcRejection, tolerance=0.1, adjust=True), 300),
    "abc by quantile": lambda: (abc(mc.AbcRejection, quantile=0.01), 300),
    "abc smc": lambda: (abc(mc.AbcSmc, tolerance=0.2, particles=100), 200),
}
every_sampler = pytest.mark.parametrize("build", SAMPLERS.values(), ids=SAMPLERS)


def run(build, **options):
    """A run of a new sampler, which shares no object with an earlier one."""
    sampler, draws = build()
    return sampler.run(draws, rng=1, **options)


@pytest.fixture(scope="module")
def executor():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@every_sampler
def test_it_resumes_to_the_same_bits(build, tmp_path, monkeypatch):
    units, advance, stored_advance = [], Driver._end_unit, StoredDriver._advance
    monkeypatch.setattr(Driver, "_end_unit", lambda *unit: units.append(advance(*unit)))
    expected = run(build)
    breaks, done = {len(units) // 2, len(units) - 1}, []

    def breaking(self, rng, carry, goal):
        if len(done) in breaks:
            breaks.remove(len(done))
            self.engine.advance(self.rng, self.carry, self.goal)
            raise KeyboardInterrupt
        # Between the real breaks, some more carries go through the codec alone.
        if len(done) % -(-len(units) // 8) == 0:
            data = bytearray()
            packed = json.loads(
                json.dumps(CarryPacker(data, self._replay.program).pack(self.carry))
            )
            self.carry = CarryUnpacker(bytes(data), self._replay.program).unpack(packed)
        after = stored_advance(self, rng, self.carry, goal)
        done.append(None)
        return after

    monkeypatch.setattr(StoredDriver, "_advance", breaking)
    while breaks:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(build, store=tmp_path)
        assert mc.load(tmp_path).shape == caught.value.trace.shape
    assert_same(run(build, store=tmp_path), expected)
    assert_same(mc.load(tmp_path), expected)
    assert len(done) == len(units)


@every_sampler
def test_workers_give_the_same_draws(build, executor):
    assert_same(run(build, executor=executor), run(build))
