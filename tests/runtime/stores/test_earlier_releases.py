"""The programs of an earlier release still return, extend and resume the stores that they wrote."""

import json
import shutil
import tarfile
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.stats as st

import mcframe as mc
from mcframe import graphical as g
from mcframe.samplers.loop import stored_driver
from tests.runtime.runs import assert_same, files_of
from tests.runtime.stores import programs
from tests.runtime.stores.programs import run
from tests.runtime.stores.write import counted, digest

pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")
HERE = Path(__file__).parent
STORES = {
    f"{path.stem}/{store}": expected
    for path in sorted(HERE.glob("*.json"))
    for store, expected in json.loads(path.read_text()).items()
}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for path in HERE.glob("*.json"):
        with tarfile.open(path.with_suffix(".tar.xz")) as archive:
            archive.extractall(folder / path.stem, filter="data")
    return folder


@pytest.fixture(autouse=True)
def _the_code_has_changed_since(monkeypatch):
    monkeypatch.setattr(stored_driver, "code_digest", lambda: "later")


@pytest.fixture
def copy(unpacked, tmp_path):
    return lambda key: shutil.copytree(unpacked / key, tmp_path / key)


def held(trace):
    """The arrays that a longer run must begin with. A regression moves all the draws of ABC."""
    draws = {} if trace.info.get("adjusted") else dict(trace.draws)
    return {
        **draws,
        **trace.derived,
        **{f"stats {name}": each for name, each in trace.stats.items()},
    }


@pytest.mark.parametrize("key", STORES)
def test_the_same_program_keeps_every_draw_and_goes_on(key, copy):
    _, name, stage = key.split("/")
    store = copy(key)
    before, files = mc.load(store), files_of(store)
    assert digest(before) == STORES[key]
    if stage == "finished":
        again = run(name, store=store)
        assert (digest(again), again.evaluations) == (STORES[key], before.evaluations)
        np.testing.assert_equal(again.info, before.info)
        assert again.estimates.keys() == before.estimates.keys()
        assert [each.name for each in again.findings] == [each.name for each in before.findings]
        assert files_of(store) == files
    # Before its first draw, ABC shows only a preview of its nearest points.
    none = stage == "early" or (name, stage) == ("abc by quantile", "midway")
    kept, (rows, length) = ({}, (0, 0)) if none else (held(before), before.shape)
    after = run(name, more=2, store=store)
    for label, array in kept.items():
        np.testing.assert_array_equal(held(after)[label][:rows, :length], array)
    assert np.prod(after.shape) > rows * length or stage == "midway"
    assert ("retuned" in after.info) == (after.shape != (rows, length))
    assert_same(mc.load(store), after)


@pytest.mark.parametrize("name", ["default", "smc", "sobol", "abc by quantile", "omitting"])
def test_a_run_that_was_taken_over_resumes_to_the_same_bits(name, copy, tmp_path):
    (key,) = (key for key in STORES if key.startswith("0.1.0") and f"/{name}/finished" in key)
    store = copy(key)
    unbroken = shutil.copytree(store, tmp_path / "unbroken")
    units = len(counted(name, unbroken, more=2))
    for stop in (0, units // 2, units - units // 2 - 1):
        counted(name, store, stop, more=2)
    assert_same(run(name, more=2, store=store), mc.load(unbroken))


def test_a_run_that_stopped_at_its_limit_still_warns(copy):
    with pytest.warns(mc.ConvergenceWarning, match="cannot be trusted yet"):
        run("at its limit", store=copy("0.1.0-rules/at its limit/finished"))


def test_fewer_draws_are_the_first_of_an_old_run(copy):
    store = copy("0.1.0-rules/estimating/finished")
    trace = programs.PROGRAMS["estimating"]()[0].run(8, rng=1, store=store)
    np.testing.assert_array_equal(trace["z"], mc.load(store)["z"][:, :8])


def changed(name, **options):
    return lambda: attrs.evolve(programs.PROGRAMS[name]()[0], **options)


def tilted():
    return mc.Density(lambda p: programs.skewed(p) - 1e-4 * p["tau"], programs.SPACE)


def rainier():
    model = g.BayesianNetwork(
        {"rain": ["no", "yes"], "hose": ["off", "on"], "wet": ["no", "yes"]},
        {
            "rain": [0.7, 0.3],
            "hose": [0.5, 0.5],
            "wet": [[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.1, 0.9]]],
        },
        {"wet": ["rain", "hose"]},
    )
    return model.given({"wet": "yes"})


OTHERS = {
    "0.1.0/slice": (lambda: programs.chains(mc.Slice(), tilted())[0], "density at z="),
    "0.1.0/stretch": (lambda: programs.chains(mc.Slice())[0], "kernel is Stretch there"),
    "0.1.0/random walk": (lambda: programs.chains(programs.mh(mc.RandomWalk(2)))[0], "scale"),
    "0.1.0/own kernel": (lambda: programs.chains(programs.OwnWalk(0.6))[0], "kernel.scale"),
    "0.1.0/all defaults": (changed("all defaults", chains=64), "chains is None there"),
    "0.1.0/network": (lambda: programs.chains(target=rainier())[0], "density at"),
    "0.1.0/importance": (changed("importance", target=tilted()), "density at z="),
    "0.1.0/smc": (
        changed(
            "smc",
            posterior=mc.Posterior({"z": st.norm([0, 0], 3), "tau": st.expon()}, programs.skewed),
        ),
        "density at z=",
    ),
    "0.1.0/sobol": (changed("sobol", distribution=st.gamma(3.01)), "more than chance"),
    "0.1.0/antithetic": (changed("antithetic", distribution=st.gamma(3, scale=1.01)), "chance"),
    "0.1.0/likelihood weighting": (changed("likelihood weighting", model=rainier()), "chance"),
    "0.1.0/rare event": (changed("rare event", distribution=st.norm([0, 0.1])), "chance"),
    "0.1.0/abc smc": (changed("abc smc", prior=st.norm(0.1, 2)), "chance"),
    "0.1.0/abc by quantile": (changed("abc by quantile", summary=lambda y: y[:, 0]), "simulator"),
    "0.1.0/abc by tolerance": (
        changed("abc by tolerance", distance=lambda y, observed: 2 * abs(y - observed)),
        "distance",
    ),
    "0.1.0-rules/conditionals": (lambda: programs.conditionals(0.01)[0], "chance"),
}


@pytest.mark.parametrize("key", OTHERS)
def test_a_different_program_is_refused(key, copy):
    store, (build, named) = copy(f"{key}/finished"), OTHERS[key]
    files = files_of(store)
    with pytest.raises(mc.InputError, match=f"holds a different run.*{named}"):
        build().run(5000, rng=1, store=store)
    assert files_of(store) == files
