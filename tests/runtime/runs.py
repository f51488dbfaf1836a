"""Small runs, and ways to break and compare them."""

import contextlib

import numpy as np
import pytest

import mcframe as mc

SPACE = mc.Named(z=mc.Real(2), tau=mc.Positive())


def skewed(p):
    """A correlated normal pair and a gamma, for one point or a batch."""
    z = p["z"]
    return -0.5 * z[..., 0] ** 2 - 2 * (z[..., 1] - z[..., 0]) ** 2 + np.log(p["tau"]) - p["tau"]


class Fuse:
    """Wraps functions, and raises in the middle of a chosen call of them."""

    def __init__(self):
        self.calls, self.limit, self.error = 0, None, KeyboardInterrupt

    def __call__(self, function):
        def fused(*arguments):
            result = function(*arguments)
            self.calls += 1
            if self.calls == self.limit:
                raise self.error
            return result

        return fused

    @contextlib.contextmanager
    def blowing(self, after, error=KeyboardInterrupt):
        self.calls, self.limit, self.error = 0, after, error
        with pytest.raises(error) as caught:
            yield caught
        self.limit = None


def walk(function=skewed, kernel=None, *, chains=6, space=SPACE, vectorized=True):
    kernel = kernel or mc.MetropolisHastings(mc.RandomWalk())
    target = mc.Density(function, space, vectorized=vectorized)
    return mc.Sampler(target, kernel, chains=chains).burn_in(60)


def contents(trace):
    """All that a trace holds, as plain data."""
    return {
        "draws": dict(trace.draws),
        "names": trace.names,
        "dtypes": [str(array.dtype) for array in (*trace.draws.values(), *trace.stats.values())],
        "stats": dict(trace.stats),
        "derived": dict(trace.derived),
        "log_weights": trace.log_weights,
        "kind": (trace.dependence, trace.normalized, sorted(trace.fixed)),
        "evaluations": trace.evaluations,
        "info": dict(trace.info),
        "estimates": {
            name: (each.value, each.error, each.ess, each.interval, each.warnings)
            for name, each in trace.estimates.items()
        },
        "findings": [(each.name, each.value, each.status, each.message) for each in trace.findings],
    }


def assert_same(trace, expected):
    np.testing.assert_equal(contents(trace), contents(expected))


def files_of(folder):
    """Every file's bytes, to show that a folder was left untouched."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
