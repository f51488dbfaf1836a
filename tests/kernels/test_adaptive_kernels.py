"""Tuning through public names alone, whatever the kernel is inside."""

import attrs
import numpy as np
import pytest

import mcframe as mc

SD = np.geomspace(0.01, 100, 10)


class FarAndUneven(mc.Target):
    space = mc.Real(10)

    def log_density(self, x):
        return -0.5 * (((x - 50) / SD) ** 2).sum(axis=1)

    def gradient(self, x):
        return -(x - 50) / SD**2


@attrs.frozen
class Wrapper(mc.Kernel):
    """It knows nothing of `AdaptiveKernel`, so there is no search for the mode."""

    inner: mc.Kernel
    unconstrained = True

    def start(self, rng, target, position):
        return self.inner.start(rng, target, position)

    def step(self, rng, target, state):
        return self.inner.step(rng, target, state)

    def adapt(self, rng, target, window):
        return Wrapper(self.inner.adapt(rng, target, window))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "kernel",
    [Wrapper(mc.Hamiltonian()), mc.Gibbs({"x": mc.Hamiltonian()})],
    ids=["wrapped", "block"],
)
def test_adapt_alone_recovers_from_a_bad_start(kernel, seed):
    trace = mc.Sampler(FarAndUneven(), kernel).run(200, rng=seed)
    assert mc.RHat(1.05).evaluate(trace).ok
    assert trace.info["gradients"] < 1e6
    mean = mc.Mean().estimate(trace)
    assert np.all(np.abs(mean.value - 50) < 4.5 * mean.error)


class Namesake(mc.Kernel):
    """A plain kernel, which may use any name for its own ends."""

    def __init__(self):
        self._window, self._tunes, self._chains = 50, "no", None
        self.plan_burn_in = self.report_run = self.prepare_chains = self.restart_chains = 1

    def step(self, rng, target, state):
        return mc.MetropolisHastings(mc.UniformWalk(1.0)).step(rng, target, state)


class NamesakeTarget(mc.Target):
    space = mc.Real(2)

    def __init__(self):
        self._fixed, self._has_gradient, self._has_prior = {"a": 1}, True, True

    def log_density(self, x):
        return -0.5 * (x**2).sum(axis=1)


@pytest.mark.parametrize(
    "wrap", [lambda k: k, lambda k: mc.Cycle([k]), lambda k: mc.Gibbs({"x": k})]
)
def test_a_plain_component_may_use_any_name(wrap):
    assert mc.Sampler(NamesakeTarget(), wrap(Namesake())).burn_in(20).run(5, rng=1).shape == (32, 5)


@attrs.frozen
class Announcing(mc.AdaptiveKernel):
    """A walk that reports which of its hooks have been called."""

    calls: frozenset = frozenset()
    unconstrained = True

    def step(self, rng, target, state):
        return mc.MetropolisHastings(mc.RandomWalk(1.0)).step(rng, target, state)

    def prepare_chains(self, rng, view, position):
        assert isinstance(view, mc.View)
        return Announcing(self.calls | {"prepare"}), position

    def adapt(self, rng, target, window):
        return Announcing(self.calls | {"adapt"})

    def plan_burn_in(self, view, elapsed):
        return mc.Plan(chains=6, burn_in=1200, window=100)

    def report_run(self, trace):
        return {"calls": " ".join(sorted(self.calls))}, ["A word of warning."]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda k: k,
        lambda k: mc.Cycle([k]),
        lambda k: mc.Mixture([k]),
        lambda k: mc.Gibbs({"x": k}),
        lambda k: mc.ParallelTempering(k, rungs=2, hottest=2),
    ],
    ids=["alone", "Cycle", "Mixture", "Gibbs", "ParallelTempering"],
)
def test_every_hook_is_honoured_inside_other_kernels(wrap):
    with pytest.warns(mc.ConvergenceWarning, match="A word of warning"):
        trace = mc.Sampler(NamesakeTarget(), wrap(Announcing())).run(until=mc.Ess(50), rng=1)
    assert trace.shape[0] == 6
    assert trace.info["burn_in"] >= 1200
    assert [v for name, v in trace.info.items() if name.endswith("calls")] == ["adapt prepare"]


@pytest.mark.parametrize("hook", ["prepare_chains", "plan_burn_in", "restart_chains", "report_run"])
def test_a_hook_that_returns_the_wrong_thing_is_named(hook):
    kernel = type(
        "Careless", (Announcing,), {hook: lambda *_: None, "adapt": lambda self, *_: self}
    )
    kernel.prepare_chains = vars(kernel).get("prepare_chains", mc.AdaptiveKernel.prepare_chains)
    with pytest.raises(mc.InputError, match=f"Careless.*{hook} must return"):
        mc.Sampler(NamesakeTarget(), kernel()).burn_in(20).run(5, rng=1)
