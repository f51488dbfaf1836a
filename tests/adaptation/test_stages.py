"""Stages, tuned kernels and maps, through public names alone."""

import pickle
import sys

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests import hard_targets as hard
from tests.chains import assert_near

SD = np.array([1, 30.0])
WIDE = mc.Density(
    lambda x: -0.5 * ((x / SD) ** 2).sum(1),
    mc.Real(2),
    gradient=lambda x: -x / SD**2,
    vectorized=True,
)


@attrs.frozen
class Noting(mc.Adapter):
    seen: list

    def adapt(self, rng, view, tuning, window):
        self.seen.append((type(tuning.kernel), window.elapsed, window.final))
        return tuning


def test_stages_run_in_turn_on_one_clock():
    seen = []
    stages = [
        mc.Stage(kernel, [Noting(seen)], schedule=mc.BurnInSchedule(shortest=steps))
        for kernel, steps in ((mc.Slice(), 35), (mc.Stretch(), 5), (mc.Langevin(), 50))
    ]
    trace = mc.Sampler(WIDE, mc.Staged(stages)).run(5, rng=0)
    ends = {kind: elapsed for kind, elapsed, _ in seen}
    assert ends == {mc.Slice: 35, mc.Stretch: 40, mc.Langevin: 90}
    assert [final for _, _, final in seen].count(True) == 1
    assert (trace.info["burn_in"], type(trace.kernel)) == (90, mc.Langevin)


KERNELS = [
    mc.Hamiltonian(),
    mc.NoUTurn(),
    mc.Slice(),
    mc.Stretch(),
    mc.MetropolisHastings(mc.RandomWalk()),
    mc.MetropolisHastings(mc.CrankNicolson()),
    mc.Reparameterized(mc.Langevin()),
    None,
]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_a_tuned_kernel_keeps_its_class_and_serves_another_sampler(kernel):
    first = mc.Sampler(WIDE, kernel, chains=32).burn_in(150).run(1, rng=0)
    assert type(first.kernel) is (type(kernel) if kernel else mc.MetropolisHastings)
    again = mc.Sampler(WIDE, pickle.loads(pickle.dumps(first)).kernel, chains=32)
    as_it_is = again.burn_in(0).run(300, rng=1, init=first["x"][:, -1])
    assert as_it_is.info.get("step_size") == first.info.get("step_size")
    for trace in (as_it_is, again.burn_in(150).run(300, rng=1)):
        assert_near(mc.Mean(np.square).estimate(trace), SD**2)


def test_a_trace_has_no_kernel_where_there_is_none_or_it_cannot_be_pickled():
    assert mc.DirectSampler(stats.norm()).run(5).kernel is None
    gibbs = mc.Gibbs({"x": lambda rng, x: rng.normal(size=len(x))})
    trace = mc.Sampler(mc.Real(), gibbs).burn_in(0).run(5)
    assert trace.kernel is gibbs
    assert pickle.loads(pickle.dumps(trace)).kernel is None


def test_a_subclass_stays_in_use_after_tuning():
    class Marked(mc.NoUTurn):
        def __init__(self, mark):
            super().__init__(max_depth=3)
            object.__setattr__(self, "mark", mark)

        def step(self, rng, target, state):
            after = super().step(rng, target, state)
            return attrs.evolve(after, stats={**after.stats, "mark": self.mark})

    assert (mc.Sampler(WIDE, Marked(7)).run(5, rng=0).stats["mark"] == 7).all()


@pytest.mark.parametrize("steps", [0, 12])
@pytest.mark.parametrize("wrap", [lambda k: k, lambda k: mc.Mixture([k, mc.Slice()], [1, 3])])
def test_nuts_has_its_full_depth_after_any_burn_in(wrap, steps):
    @attrs.frozen
    class Unscaled(mc.NoUTurn):
        def prepare_chains(self, rng, view, position):
            stage = mc.Stage(mc.NoUTurn(), [mc.TrajectoryLength(first_steps=4)])
            return mc.Staged([stage]).prepare_chains(rng, view, position)

    trace = mc.Sampler(WIDE, wrap(Unscaled()), chains=8).burn_in(steps).run(100, rng=1)
    assert max(v.max() for k, v in trace.stats.items() if k.endswith("tree_depth")) > 4


@pytest.mark.parametrize("kernel", [mc.NoUTurn(), mc.Reparameterized(mc.Hamiltonian())], ids=str)
def test_a_gradient_kernel_reports_its_search(kernel):
    assert mc.Sampler(hard.FunnelWithGradient(), kernel).burn_in(30).run(1, rng=1).info["search"]


@attrs.frozen
class Reporting(mc.AdaptiveKernel):
    choices: dict = attrs.field(factory=dict)
    warnings: tuple = ()
    stat: str = "tries"

    unconstrained = True

    def step(self, rng, target, state):
        after = mc.MetropolisHastings(mc.RandomWalk(1.0)).step(rng, target, state)
        return attrs.evolve(after, stats={**after.stats, self.stat: 9 + after.log_density * 0})

    def report_run(self, trace):
        return dict(self.choices), list(self.warnings)


@pytest.mark.parametrize(
    "key", ["periodic", "rounding", "uncovered", "thin_tail", "raw_pareto_k", "tolerance_bias"]
)
def test_a_kernel_may_report_under_any_name(key):
    trace = mc.Sampler(stats.norm(), Reporting({key: "mine"})).burn_in(50).run(1000, rng=1)
    assert not mc.summary(trace).warnings
    assert "mine" in (trace.info.get(key), trace.info.get(f"kernel.{key}"))


def test_the_name_of_a_stat_changes_no_draw():
    target, names = {"a": stats.gamma(2), "b": stats.norm()}, ("tries", "n_steps", "evaluations")
    kernels = (mc.Reparameterized(Reporting(stat=name)) for name in names)
    first, *others = (mc.Sampler(target, k).burn_in(200).run(10, rng=1)["a"] for k in kernels)
    assert all(np.array_equal(first, each) for each in others)


def test_a_kernels_warning_reaches_the_summary_of_a_run_for_a_count():
    trace = mc.Sampler(stats.norm(), Reporting(warnings=("unsound",))).run(20, rng=1)
    assert "unsound" in str(mc.summary(trace))
    assert "unsound" in str(mc.diagnose(trace))


@attrs.frozen
class NonCentred(mc.Transform):
    """Takes the funnel out of (v, x), where x has the variance exp(v). `slip` makes it wrong."""

    slip: str = ""

    def forward(self, z):
        sd, n = np.exp(z[:, :1] / 2), z.shape[1] - 1
        x = np.hstack([z[:, :1], sd * z[:, 1:]])

        def pull_back(g):
            own = n / 2 * (self.slip != "pull_back")
            return np.column_stack(
                [g[:, 0] + np.vecdot(g[:, 1:], x[:, 1:]) / 2 + own, sd * g[:, 1:]]
            )

        return x, n * z[:, 0] / (2 + (self.slip == "log Jacobian")), pull_back

    def inverse(self, x):
        return np.hstack([x[:, :1], x[:, 1:] * np.exp(-x[:, :1] / (2 + (self.slip == "inverse")))])


def funnel(x):
    return -(x[:, 0] ** 2) / 18 - (x[:, 1:] ** 2 * np.exp(-x[:, :1]) + x[:, :1]).sum(1) / 2


def funnel_gradient(x):
    pull = x[:, 1:] * np.exp(-x[:, :1])
    return np.column_stack([-x[:, 0] / 9 + (pull * x[:, 1:] - 1).sum(1) / 2, -pull])


FUNNEL = mc.Density(funnel, mc.Real(5), gradient=funnel_gradient, vectorized=True)


@pytest.mark.parametrize("kernel", ["nuts", "slice", mc.MetropolisHastings("random-walk")], ids=str)
def test_a_users_map_takes_out_a_funnel(kernel, tmp_path):
    sampler = mc.Sampler(FUNNEL, mc.Reparameterized(kernel, transform=NonCentred()))
    sampler.run(10, rng=0, store=tmp_path)
    trace = sampler.run(800, rng=0, store=tmp_path)
    assert_near(mc.Mean(lambda x: x[:, :1] ** [1, 2]).estimate(trace), [0, 9])
    assert not len(trace.info["scales"])  # There was none left to find.


@pytest.mark.parametrize("slip", ["inverse", "log Jacobian", "pull_back"])
def test_a_wrong_map_is_refused(slip):
    with pytest.raises(mc.InputError, match=slip):
        mc.Sampler(FUNNEL, mc.Reparameterized("nuts", transform=NonCentred(slip))).run(5, rng=0)


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", [mc.Density, mc.Posterior])
def test_the_users_function_is_at_most_twelve_frames_below_run(kind, vectorized, gradient):
    depths = []

    def noted(function):
        def call(x):
            frame, depth = sys._getframe(), 0
            while frame.f_code is not mc.Pipeline.run.__code__:
                frame, depth = frame.f_back, depth + 1
            depths.append(depth)
            return function(x)

        return call

    density, slope = (
        noted(lambda x: -(np.log(x) ** 4).sum(-1)),
        noted(lambda x: -4 * np.log(x) ** 3 / x),
    )
    given = (density, mc.Positive(6)) if kind is mc.Density else (stats.expon([0] * 6), density)
    target = kind(*given, gradient=slope if gradient else None, vectorized=vectorized)
    sampler = mc.Sampler(target, chains=8).burn_in(30)
    sampler.run(1, rng=0)
    burn_in, depths[:] = len(depths), []
    assert (sampler.run(10, rng=0).info["kernel"] == "Hamiltonian") == gradient
    assert max(depths[burn_in:]) <= 12
