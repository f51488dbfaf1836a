import pytest

import mcframe as mc
from tests.chains import batched, normal
from tests.installing import install, offering  # noqa: F401

pytestmark = pytest.mark.usefixtures("install")
BROKEN = {
    "import": "import not_installed_anywhere",
    "syntax": "def (",
    "exit": "raise SystemExit(3)",
    "no-hook": "x = 1",
    "misspelt": offering("x").replace("mcframe_proposals", "mcframe_proposal"),
    "hook-raises": offering("x").replace("return {", "return 1 / 0, {"),
    "not-a-dict": offering("x").replace("return {", "return [], {"),
    "instance": offering("x").replace(": Shift}", ": Shift()}"),
    "wrong-kind": offering("x").replace(": Shift}", ": mc.Mean}"),
}


@pytest.fixture
def add(request):
    return request.getfixturevalue("install")


@pytest.mark.parametrize(
    ("kind", "name", "component"),
    [
        ("target", "density", mc.Density),
        ("proposal", "random-walk", mc.RandomWalk),
        ("kernel", "metropolis-hastings", mc.MetropolisHastings),
        ("estimator", "mean", mc.Mean),
        ("diagnostic", "ess", mc.Ess),
    ],
)
def test_built_ins_are_plugins(kind, name, component):
    assert name in mc.plugins.available(kind)
    assert mc.plugins.get(kind, name) is component


def test_an_installed_plugins_name_works_where_a_component_does(add):
    add("good_plugin", offering("shift"))
    sampler = mc.Sampler(batched(normal), mc.MetropolisHastings("shift")).burn_in(0)
    assert sampler.run(20, rng=0).stats["accepted"].any()


@pytest.mark.parametrize("source", BROKEN.values(), ids=BROKEN)
def test_a_broken_plugin_warns_once_by_name_and_the_others_work(add, source):
    add("bad_plugin", source)
    add("good_plugin", offering("shift"))
    with pytest.warns(mc.PluginWarning, match=r"'bad_plugin' \(bad_plugin 1\.2\)") as caught:
        names = [mc.plugins.available("proposal") for _ in range(2)]
    assert len(caught) == 1
    assert {"shift", "random-walk"} <= set(names[0])


def test_the_others_work_even_where_warnings_are_errors(add):
    for module in ("a_plugin", "z_plugin"):
        add(module, offering(module))
    add("m_plugin", BROKEN["import"])
    with pytest.raises(mc.PluginWarning):
        mc.plugins.available("proposal")
    assert {"a_plugin", "z_plugin"} <= set(mc.plugins.available("proposal"))


def test_two_claims_on_one_name_are_an_error_naming_both(add):
    add("one_plugin", offering("shift"))
    add("two_plugin", offering("shift"))
    with pytest.raises(mc.InputError, match=r"(?=.*'one_plugin')(?=.*'two_plugin')"):
        mc.MetropolisHastings("shift")
    assert mc.plugins.get("proposal", "random-walk") is mc.RandomWalk


def test_a_plugin_cannot_quietly_replace_a_built_in(add):
    add("sly_plugin", offering("random-walk"))
    with pytest.raises(mc.InputError, match="'mcframe' and 'sly_plugin'"):
        mc.plugins.get("proposal", "random-walk")


@pytest.mark.parametrize("as_class", [False, True])
def test_register_and_unregister(as_class):
    class Mine:
        @mc.hookimpl
        def mcframe_estimators(self):
            return {"average": mc.Mean}

    plugin = Mine if as_class else Mine()
    mc.plugins.register(plugin)
    assert mc.plugins.get("estimator", "average") is mc.Mean
    mc.plugins.unregister(plugin)
    assert "average" not in mc.plugins.available("estimator")
    with pytest.raises(mc.InputError, match="not a registered plugin"):
        mc.plugins.unregister(plugin)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.plugins.available("kernels"), "Did you mean 'kernel'"),
        (lambda: mc.plugins.get("proposal", "Random_Walk"), "Did you mean 'random-walk'"),
        (lambda: mc.plugins.register(object()), "hookimpl"),
        (lambda: mc.MetropolisHastings("uniform-walk"), "takes arguments"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()
