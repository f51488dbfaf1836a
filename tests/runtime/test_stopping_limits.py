import attrs
import pytest

import mcframe as mc
from mcframe.samplers.loop import stopping
from mcframe.samplers.mcmc.engine import ChainEngine
from tests.runtime.runs import Fuse, skewed, walk


@attrs.frozen
class Needs(mc.Diagnostic):
    draws: int

    def evaluate(self, trace):
        progress = trace.shape[1] / self.draws
        return mc.Finding("length", progress, "ok" if progress >= 1 else "fail", progress=progress)


@pytest.fixture
def costly(monkeypatch):
    monkeypatch.setattr(ChainEngine, "most_draws", 3000)


@pytest.mark.usefixtures("costly")
def test_a_hopeless_run_gives_up_early_with_every_finding():
    with pytest.warns(mc.ConvergenceWarning, match="gave up.*max_draws=3,000"):
        trace = walk().run(until=[Needs(40_000), Needs(1)], rng=1)
    assert [each.ok for each in trace.findings] == [False, True]
    assert 3000 / 20 <= trace.shape[1] < 3000 / 5


@pytest.mark.usefixtures("costly")
@pytest.mark.parametrize(("needs", "max_draws"), [(20_000, None), (10**9, 3100)])
def test_a_run_goes_to_its_limit_if_it_has_a_chance_or_the_user_set_it(needs, max_draws):
    with pytest.warns(mc.ConvergenceWarning, match=f"limit .max_draws. at {max_draws or 3000:,}"):
        walk().run(until=Needs(needs), max_draws=max_draws, rng=1)


def test_a_max_draws_that_is_cut_to_fit_is_explained(monkeypatch):
    monkeypatch.setattr(stopping, "total_memory", lambda: 10**5)
    with pytest.warns(mc.ConvergenceWarning, match="max_draws=1,000,000 was cut to 151 to fit"):
        walk().run(until=mc.Ess(10**6), max_draws=10**6, rng=1)


def test_a_misspelt_name_in_a_stopping_rule_is_refused_before_any_step(tmp_path):
    store, fuse = tmp_path / "run", Fuse()
    with pytest.raises(mc.InputError, match="Did you mean 'tau'"):
        walk(fuse(skewed)).run(until=mc.StandardError(mc.Mean("taw"), absolute=1), store=store)
    assert fuse.calls == 1  # which shows that no derived value has that name
    walk(skewed).run(5, rng=1, store=store)  # The store is still free for any program.
