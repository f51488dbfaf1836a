"""`run`, `summary` and `diagnose` agree."""

import numpy as np
import pytest

import mcframe as mc

NORMAL = mc.Density(lambda x: -(x**2) / 2, mc.Real(), vectorized=True)


class Exact(mc.AdaptiveKernel):
    """Independent draws, a given share of which claim to have diverged."""

    def __init__(self, share=0.0, doubts=()):
        self.share, self.doubts = share, doubts

    def step(self, rng, target, state):
        x = rng.standard_normal(state.position.shape)
        return mc.State(x, target.log_density(x), {"diverging": rng.random(len(x)) < self.share})

    def report_run(self, trace):
        return {"kernel": "Exact"}, list(self.doubts)


def run(kernel, **options):
    sampler = mc.Sampler(NORMAL, kernel, chains=100).burn_in(0)
    return sampler.run(200, until=mc.Ess(100), rng=1, **options)


def test_rare_divergences_pass_everywhere_but_in_the_users_own_check():
    trace = run(Exact(0.0004))
    assert np.any(trace.stats["diverging"])
    assert mc.diagnose(trace).ok
    assert not mc.summary(trace).warnings
    assert not mc.Divergences().evaluate(trace).ok


def test_frequent_divergences_are_reported_once_everywhere():
    with pytest.warns(mc.ConvergenceWarning, match="diverged") as heard:
        trace = run(Exact(0.003))
    said = [str(each.message) for each in heard]
    assert list(mc.summary(trace).warnings) == said
    assert [str(finding) for finding in mc.diagnose(trace) if not finding.ok] == said


def test_a_kernels_warning_is_repeated_also_from_a_store(tmp_path):
    pytest.importorskip("zarr")
    with pytest.warns(mc.ConvergenceWarning, match="Modes were"):
        trace = run(Exact(doubts=("Modes were still being found.",)), store=tmp_path / "run")
    for each in (trace, mc.load(tmp_path / "run")):
        (warning,) = mc.summary(each).warnings
        assert "Modes were still being found." in warning
        assert [str(finding) for finding in mc.diagnose(each) if not finding.ok] == [warning]
