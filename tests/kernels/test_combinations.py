import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_kernel
from tests.chains import assert_near, batched

GAMMAS = batched(
    lambda x: (2 * np.log(x) - x).sum(axis=1), mc.Positive(2), gradient=lambda x: 2 / x - 1
)
BOTH = pytest.mark.parametrize("combine", [mc.Cycle, mc.Mixture])


def tuned_walk():
    return mc.MetropolisHastings(mc.RandomWalk())


def independent():
    return mc.MetropolisHastings(mc.Independent(stats.expon(scale=[3, 3])))


@attrs.frozen
class Shift(mc.Kernel):
    by: int

    def step(self, rng, target, state):
        return mc.State(state.position + self.by, state.log_density)


class Spy(mc.Kernel):
    """Stays put, reports its own number, and notes the windows that it is shown."""

    def __init__(self, number, unconstrained):
        self.number, self.unconstrained, self.seen = number, unconstrained, []

    def step(self, rng, target, state):
        n = len(state.log_density)
        report = {"number": np.full(n, self.number), "diverging": np.arange(n) == self.number}
        return mc.State(state.position, state.log_density, report)

    def adapt(self, rng, target, window):
        self.seen.append((target, window))
        return self


@attrs.frozen(eq=False)
class Cached(mc.State):
    copy: np.ndarray = attrs.field(kw_only=True)


class Caching(mc.Kernel):
    def start(self, rng, target, position):
        return Cached(position, target.log_density(position), copy=position.copy())

    def step(self, rng, target, state):
        return attrs.evolve(state, stats={"fresh": (state.copy == state.position).all(axis=1)})


@BOTH
def test_parts_in_different_coordinates_keep_the_target(combine):
    kernel = combine([tuned_walk(), independent(), mc.Langevin()])
    trace = mc.Sampler(GAMMAS, kernel).burn_in(300).run(400, rng=0)
    assert_near(mc.Mean().estimate(trace), 3)
    assert_near(mc.Mean(np.square).estimate(trace), 12)
    exact = GAMMAS.log_density(trace.points()).reshape(trace.shape)
    np.testing.assert_allclose(trace.stats["log_density"], exact, atol=1e-9)


@BOTH
def test_it_passes_the_kit(combine):
    kernel = combine([tuned_walk(), independent()])
    report = check_kernel(kernel, stats.gamma([3, 2]), rng=0, draws=100_000)
    assert report.passed, report


def test_only_a_mixture_or_a_palindrome_claims_detailed_balance():
    a, b = tuned_walk(), independent()
    assert mc.Mixture([a, b]).reversible
    assert mc.Cycle([a, b, a]).reversible
    assert not mc.Cycle([a, b]).reversible
    assert not mc.Mixture([a, Shift(1)]).reversible


def test_a_cycle_runs_every_part_and_a_mixture_one_by_weight():
    flat, parts = batched(np.zeros_like, mc.Integer(0, np.inf)), [Shift(1), Shift(10), Shift(100)]

    def steps(kernel):
        trace = mc.Sampler(flat, kernel, chains=1).burn_in(0).run(1601, rng=0, init=0)
        return np.diff(trace["x"][0])

    assert set(steps(mc.Cycle(parts))) == {111}
    mixed = steps(mc.Mixture(parts, [3, 0, 1]))
    assert set(mixed) == {1, 100}
    assert abs(np.mean(mixed == 1) - 0.75) < 4 * np.sqrt(0.75 * 0.25 / 1600)


@BOTH
def test_each_part_tunes_on_its_own_coordinates_and_stats(combine):
    spies = Spy(1, unconstrained=True), Spy(2, unconstrained=False)
    mc.Sampler(GAMMAS, combine([*spies, independent()])).burn_in(200).run(1, rng=0)
    for spy in spies:
        assert spy.seen[-1][1].final
        for target, window in spy.seen:
            assert set(window.stats) == {"number", "diverging", "log_density"}
            assert np.all(window.stats["number"] == spy.number)
            last = target.log_density(window.position[:, -1])
            np.testing.assert_allclose(window.stats["log_density"][:, -1], last)
    assert spies[0].seen[-1][1].position.min() < 0 < spies[1].seen[-1][1].position.min()


@BOTH
def test_a_part_never_steps_from_a_stale_state(combine):
    trace = mc.Sampler(GAMMAS, combine([Caching(), tuned_walk()])).burn_in(30).run(50, rng=0)
    ran = trace.stats["part"] == 0 if combine is mc.Mixture else slice(None)
    assert trace.stats["0.fresh"][ran].all()


def test_a_change_of_coordinates_moves_no_chain_and_costs_no_evaluation():
    kernel, start = (
        mc.Cycle([Spy(1, True), Spy(2, False)]),
        GAMMAS.initial(np.random.default_rng(0), 9),
    )
    short, long = (mc.Sampler(GAMMAS, kernel).burn_in(0).run(n, init=start * 1.1) for n in (1, 9))
    assert np.array_equal(long["x"][:, -1], start * 1.1)
    assert short.evaluations == long.evaluations
    assert np.flatnonzero(long.stats["diverging"][:, 0]).tolist() == [1, 2]


def test_the_overall_acceptance_is_the_parts_mean():
    trace = mc.Sampler(GAMMAS, mc.Cycle([tuned_walk(), independent()])).burn_in(200).run(50, rng=0)
    first, second = trace.stats["0.accepted"], trace.stats["1.accepted"]
    assert np.array_equal(trace.stats["accepted"], first / 2 + second / 2)
    assert mc.AcceptanceRate().evaluate(trace).ok


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.Cycle([]), "at least one"),
        (lambda: mc.Cycle(mc.Slice()), "must be a list"),
        (lambda: mc.Cycle(["slise"]), "Did you mean 'slice'"),
        (lambda: mc.Mixture([mc.RandomWalk()]), r"MetropolisHastings\(proposal\)"),
        (lambda: mc.Mixture(["slice"], [1, 2]), "1 kernels and 2 weights"),
        (lambda: mc.Mixture(["slice"] * 2, [2, -1]), "0 or more"),
        (lambda: mc.Mixture(["slice"] * 2, [0, 0]), "not all 0"),
        (lambda: mc.Mixture(["slice"] * 2, [1, np.nan]), "finite"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()
