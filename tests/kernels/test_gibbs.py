import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_kernel
from tests.chains import assert_near, batched
from tests.hard_targets import Gaussian
from tests.testing.faults import TILTED, pair_conditionals

SPACE = mc.Named(mu=mc.Real(), z=mc.Real(4))
# mu ~ N(1, 1) and each z ~ N(mu, 1)
JOINT = batched(
    lambda p: -0.5 * (p["mu"] - 1) ** 2 - 0.5 * ((p["z"] - p["mu"][:, None]) ** 2).sum(axis=1),
    SPACE,
    gradient=lambda p: {"mu": 1 - 5 * p["mu"] + p["z"].sum(1), "z": p["mu"][:, None] - p["z"]},
)


def draw_mu(rng, p):
    return rng.normal((1 + p["z"].sum(axis=1)) / 5, np.sqrt(1 / 5))


def draw_z(size):
    return lambda rng, p: p["mu"][:, None] + rng.standard_normal((len(p["mu"]), size))


def walk():
    return mc.MetropolisHastings(mc.RandomWalk())


def run(blocks, target=JOINT, draws=5, **options):
    return mc.Sampler(target, mc.Gibbs(blocks, **options)).burn_in(0).run(draws, rng=0)


def test_a_systematic_scan_keeps_the_target_but_not_detailed_balance():
    kernel = mc.Gibbs(pair_conditionals())
    assert not kernel.reversible
    assert check_kernel(kernel, TILTED, rng=0, draws=100_000).passed
    report = check_kernel(kernel, TILTED, rng=0, draws=100_000, reversible=True)
    assert report.failed == "detailed balance"


def test_a_random_scan_keeps_detailed_balance_and_moves_one_block_a_step():
    kernel = mc.Gibbs(pair_conditionals(), scan="random")
    assert kernel.reversible
    assert check_kernel(kernel, TILTED, rng=0, draws=100_000).passed
    trace = mc.Sampler(TILTED, kernel).burn_in(0).run(40, rng=0)
    moved = np.diff(trace["x"], axis=1) != 0
    assert np.array_equal(moved, trace.stats["block"][:, 1:, None] == [0, 1])


def test_an_ensemble_may_move_a_block():
    kernel = mc.Gibbs({**pair_conditionals(), "x[0]": mc.Stretch()})
    assert kernel.ensemble
    report = check_kernel(kernel, TILTED, rng=0, draws=40_000)
    assert report.passed, report


def test_a_wrong_conditional_fails_the_kit():
    assert not check_kernel(mc.Gibbs(pair_conditionals(0.45)), TILTED, rng=0, draws=100_000).passed


@pytest.mark.parametrize(
    ("blocks", "scan"),
    [
        ({"mu": draw_mu, "z[:3]": draw_z(3), "z[-1]": draw_z(1)}, "systematic"),
        ({"mu": "slice", "z[::2]": draw_z(2), "z[1::2]": walk()}, "systematic"),
        ({("mu", "z[0:2]"): mc.Langevin(), "z": draw_z(4)}, "systematic"),
        ({"mu": mc.Mixture([walk(), "slice"]), "z": draw_z(4)}, "random"),
    ],
    ids=["slices", "kernels", "overlap and gradient", "random"],
)
def test_any_mix_of_updates_finds_the_moments(blocks, scan):
    trace = mc.Sampler(JOINT, mc.Gibbs(blocks, scan=scan)).burn_in(200).run(800, rng=1)
    assert_near(mc.Mean("z").estimate(trace), 1)
    assert_near(mc.Mean(lambda p: p["z"] * p["mu"][:, None]).estimate(trace), 2)
    exact = JOINT.log_density(trace.points()).reshape(trace.shape)
    np.testing.assert_allclose(trace.stats["log_density"], exact, atol=1e-9)


def test_slices_of_constrained_variables_keep_their_jacobians():
    target = {
        "a": stats.gamma([[2, 3], [4, 5]]),
        "b": stats.beta([2, 1], 3, loc=[0, 5]),
        "k": stats.binom([3, 6], 0.3),
    }
    blocks = {("a[0]", "b[1]"): walk(), "a[1, :]": walk(), "b[:1]": walk()}
    blocks |= {f"k[{i}]": mc.MetropolisHastings("integer-walk") for i in range(2)}
    report = check_kernel(mc.Gibbs(blocks), target, rng=0, draws=40_000)
    assert report.passed, report


def test_each_block_tunes_its_own_step():
    target = Gaussian([0, 0], [1e-3, 1e3])
    trace = mc.Sampler(target, mc.Gibbs({"x[0]": walk(), "x[1]": walk()})).run(300, rng=0)
    for block in ("x[0]", "x[1]"):
        assert 0.35 < trace.stats[f"{block}.accepted"].mean() < 0.55
    assert_near(mc.Mean(np.square).estimate(trace), target.sd**2)


def test_a_space_will_do_and_gives_the_draws_of_a_bare_loop():
    kernel, rng = mc.Gibbs({"mu": draw_mu, "z": draw_z(4)}), np.random.default_rng(3)
    p = {"mu": np.zeros(3), "z": np.ones((3, 4))}
    trace = mc.Sampler(SPACE, kernel).burn_in(0).omit("z").run(6, rng=3, init=p)
    for step in range(6):
        p["mu"] = draw_mu(rng, p)
        p["z"] = draw_z(4)(rng, p)
        assert np.array_equal(trace["mu"][:, step], p["mu"])
    assert (trace.names, trace.evaluations) == (("mu",), 0)


def test_a_tuple_block_takes_a_dict_or_a_tuple():
    def both(rng, p):
        mu = rng.normal(1, 1, len(p["mu"]))
        return {"z": draw_z(4)(rng, {"mu": mu}), "mu": mu}

    by_name = run({("mu", "z"): both})
    in_order = run({("z", "mu"): lambda rng, p: tuple(both(rng, p).values())})
    assert np.array_equal(by_name["z"], in_order["z"])


def test_labels_may_be_drawn_as_booleans():
    trace = run({"x": lambda rng, x: rng.random(x.shape) < 0.5}, mc.Integer(0, 1, 3))
    assert trace["x"].dtype == np.int64
    assert set(trace["x"].ravel()) == {0, 1}


def test_a_conditional_cannot_write_to_what_it_is_given():
    def scribble(rng, p):
        p["mu"][:] = 0

    with pytest.raises(ValueError, match="read-only"):
        run({"mu": draw_mu, "z": scribble})


@pytest.mark.parametrize("scan", ["systematic", "random"])
def test_one_random_number_for_all_chains_gets_a_warning(scan):
    blocks = {f"x[{i}]": lambda rng, x, i=i: 0.8 * x[:, 1 - i] + 0.6 * rng.normal() for i in (0, 1)}
    with pytest.warns(mc.ConvergenceWarning, match=r"move as one in the block 'x\[.\]'"):
        mc.Sampler(mc.Real(2), mc.Gibbs(blocks, scan=scan)).run(1, rng=0)


def test_an_exact_conditional_refuses_a_temperature():
    kernel = mc.Gibbs({"mu": draw_mu, "z": walk()})
    for sampler in (
        mc.Sampler(JOINT, kernel).anneal(mc.GeometricCooling(4, 1), 10),
        mc.Sampler(JOINT, mc.Cycle([kernel])).burn_in(2).anneal(mc.LinearCooling(1, 2), 10),
        mc.Sampler(JOINT, mc.ParallelTempering(kernel)),
    ):
        with pytest.raises(mc.InputError, match="conditional of 'mu' cannot be tempered"):
            sampler.run(1, rng=0)


def test_kernels_in_blocks_follow_the_temperature():
    sampler = mc.Sampler(JOINT, mc.Gibbs({"mu": walk(), "z": walk()}))
    best = sampler.anneal(mc.GeometricCooling(2, 1e-6), 600).maximize(rng=0)
    np.testing.assert_allclose(best.point["z"], 1, atol=0.01)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ({}, "needs a dict"),
        ({3: draw_mu}, "block is a name"),
        ({"mu": 3}, "block 'mu' must be an exact conditional"),
        ({"mu": mc.Slice}, "Pass an instance"),
        ({"mu": draw_mu}, "no block for 'z'"),
        ({"mu": draw_mu, "z[:3]": "slice"}, r"no block for 'z\[3\]'"),
        ({"mue": draw_mu, "z": "slice"}, "Did you mean 'mu'"),
        ({"mu": draw_mu, "z[0:5]": "slice"}, "outside an axis of length 4"),
        ({"mu": draw_mu, "z[4]": "slice"}, "outside an axis of length 4"),
        ({"mu": draw_mu, "z[2:2]": "slice"}, "is empty"),
        ({"mu": draw_mu, "z[:, 0]": "slice"}, "no index for the chain"),
        ({"mu": draw_mu, "z[i]": "slice"}, "cannot be read"),
        ({("mu", "z", "z[0]"): "slice"}, "twice"),
        ({"mu": lambda rng, p: rng.normal(), "z": "slice"}, r"'mu' returned shape \(\), not \(32,"),
        ({"mu": lambda rng, p: None, "z": "slice"}, "return statement"),
        ({("mu", "z"): lambda rng, p: {"mu": p["mu"]}}, r"keys \['mu', 'z'\]"),
    ],
)
def test_bad_blocks_are_refused(blocks, words):
    with pytest.raises(mc.InputError, match=words):
        run(blocks)


def test_other_bad_input_is_refused():
    with pytest.raises(mc.InputError, match="Did you mean 'random'"):
        mc.Gibbs({"x": "slice"}, scan="randon")
    with pytest.raises(mc.InputError, match="needs a density"):
        run({"mu": draw_mu, "z": "slice"}, SPACE)
    with pytest.raises(mc.InputError, match="tied to each other"):
        run({"x[:2]": "slice", "x[2]": "slice"}, stats.dirichlet([1, 2, 3]))
    with pytest.raises(mc.InputError, match="whole numbers"):
        run({"x": lambda rng, x: x + 0.5}, mc.Integer(0, 9))


@pytest.mark.parametrize("target", [stats.expon(), mc.Positive()])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_conditional_that_leaves_the_space_is_an_error(target, value):
    with pytest.raises(mc.SamplingError, match="outside"):
        run({"x": lambda rng, x: np.full(len(x), value)}, target)
