import numpy as np
import pytest

import mcframe as mc
from tests.chains import batched

pytest.importorskip("zarr")

REALS = mc.Named(a=mc.Real(2), k=mc.Positive())
MIXED = mc.Named(a=mc.Real(2), k=mc.Integer(0, np.inf))


def draw_first(rng, p):
    return rng.standard_normal(len(p["k"]))


@pytest.mark.parametrize(
    ("space", "kernel"),
    [
        (REALS, mc.Gibbs({"a[0]": draw_first, ("a[1:]", "k"): "slice"}, scan="random")),
        (REALS, mc.Mixture([mc.ParallelTempering(), "slice"], [3, 1])),
        (MIXED, None),
    ],
    ids=["gibbs", "tempering in a mixture", "mixed default"],
)
def test_a_run_that_is_stopped_in_burn_in_resumes_with_the_same_bits(space, kernel, tmp_path):
    calls, stop = [0], [None]

    def density(p):
        calls[0] += 1
        if calls[0] == stop[0]:
            raise KeyboardInterrupt
        return -0.5 * (p["a"] ** 2).sum(axis=1) - p["k"]

    sampler = mc.Sampler(batched(density, space), kernel, chains=4).burn_in(80)
    whole = sampler.run(10, rng=0)
    stop[0] = calls[0] + 2 * calls[0] // 3
    with pytest.raises(KeyboardInterrupt):
        sampler.run(10, rng=0, store=tmp_path / "run")
    resumed = sampler.run(10, rng=0, store=tmp_path / "run")
    assert np.array_equal(resumed["a"], whole["a"])
    assert calls[0] < 2.3 * (stop[0] * 3 / 5)
