"""A third party's sampler gets stopping rules, stores and workers from the shared loop."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.samplers.loop import stored_driver
from tests.chains import assert_near
from tests.runtime.runs import assert_same


class FromNormal(mc.Engine):
    """Importance sampling of a target on the line, from a wide normal."""

    space = mc.Real()

    def __init__(self, view, sd):
        self.view, self.sd = view, sd

    def begin(self, rng, init):
        return 0

    def advance(self, rng, carry, goal):
        x = rng.normal(0, self.sd, 500)
        log_weights = self.view.log_density(x) - stats.norm.logpdf(x, 0, self.sd)
        return carry + 500, mc.Draws(x[None], log_weights=log_weights[None])

    def count(self, carry):
        return carry


class Plain(mc.Pipeline):
    def __init__(self, target, sd=3.0):
        self.target, self.sd = target, sd

    def make_engine(self, context):
        return FromNormal(context.view(self.target), self.sd)


@dataclasses.dataclass(frozen=True)
class Data(mc.Pipeline):
    target: object
    sd: float = 3.0

    make_engine = Plain.make_engine


TARGET = mc.Density(lambda x: -((x - 1) ** 2) / 2, mc.Real())


@pytest.mark.parametrize("kind", [Plain, Data])
def test_it_stops_by_a_rule_and_resumes_on_workers(kind, tmp_path, monkeypatch):
    sampler = kind(TARGET).estimate(mean=mc.Mean())
    whole = sampler.run(until=mc.Ess(4000), rng=0)
    assert_near(whole.estimates["mean"], 1)
    assert whole.evaluations == whole.shape[1]
    sampler.run(1000, rng=0, store=tmp_path)
    with ThreadPoolExecutor(2) as pool:
        assert_same(sampler.run(until=mc.Ess(4000), rng=0, store=tmp_path, executor=pool), whole)
    with pytest.raises(mc.InputError, match="sd is 3 there and 4 here"):
        kind(TARGET, 4.0).run(50_000, rng=0, store=tmp_path)
    monkeypatch.setattr(stored_driver, "code_digest", lambda: "a later release")
    longer = sampler.run(whole.shape[1] + 1000, rng=0, store=tmp_path)
    np.testing.assert_array_equal(longer["x"][:, :-1000], whole["x"])


def test_it_is_offered_by_a_hook_as_the_built_in_ones_are():
    class Plugin:
        @mc.hookimpl
        def mcframe_samplers(self):
            return {"from-normal": Plain}

    mc.plugins.register(Plugin)
    try:
        assert mc.plugins.get("sampler", "from-normal") is Plain
    finally:
        mc.plugins.unregister(Plugin)


@pytest.mark.parametrize(("kind", "base"), [("sampler", mc.Pipeline), ("kernel", mc.Kernel)])
def test_every_built_in_one_is_registered(kind, base):
    public = [getattr(module, name) for module in (mc, mc.graphical) for name in module.__all__]
    concrete = {
        each
        for each in public
        if isinstance(each, type) and issubclass(each, base) and not each.__abstractmethods__
    }
    assert concrete <= {mc.plugins.get(kind, name) for name in mc.plugins.available(kind)}


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        (np.zeros((1, 5)), r"must return \(carry, mc.Draws"),
        (mc.Draws(np.zeros(5)), r"\(rows, draws"),
        (mc.Draws(np.zeros((1, 5, 2))), r"\(rows, draws"),
    ],
)
def test_draws_of_the_wrong_form_are_refused(draws, words, monkeypatch):
    monkeypatch.setattr(FromNormal, "advance", lambda *_: (5, draws))
    with pytest.raises(mc.InputError, match=words):
        Plain(TARGET).run(5)
