"""Plain NumPy functions of one point, beside emcee and the same models in JAX."""

import json
import subprocess
import sys
import time
import warnings

import numpy as np

import mcframe as mc
from mcframe.core import points
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from mcframe.mode_search import find_modes
from tests import emcee_style, hierarchical, posteriors
from tests.benchmarks.measure import table, timed, versions

GOAL, PATIENCE = 4000, 15  # seconds that emcee runs for
HIERARCHICAL = "schools", "seeds", "rats", "radon", "lsat"
PLAIN = {each.file: each for each in posteriors.SIX}


def one_point(name):
    """The target, and the largest error of a trace's means and sds, in reference sds."""
    if name in PLAIN:
        model = PLAIN[name]()

        def function(p):
            return model.log_density(points.map_points(lambda each: each[None], p))[0]

        return mc.Density(function, model.space), lambda t: posteriors.worst_miss(model, t.points())
    model = hierarchical.ALL[name]()

    def miss(trace):
        found = hierarchical.watched(model, trace)
        return max(
            max(abs(found[key].mean() - known["mean"]), abs(found[key].std() - known["sd"]))
            / known["sd"]
            for key, known in hierarchical.reference(name).items()
        )

    return mc.Density(model.log_density, model.space()), miss


def in_this_process(way, name):
    import jax.numpy as jnp

    target, miss = one_point(name)
    ways = {
        "plain": lambda: target,
        "compiled": lambda: mc.Compiled(target),
        "jax": lambda: mc.JaxDensity(lambda p: target.fn(p, jnp), target.space),
    }
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
        seconds, trace = timed(lambda: mc.Sampler(ways[way]()).run(rng=0))
    recorded = trace.info.get("autodiff") == "recorded"
    print(json.dumps([seconds, trace.evaluations, miss(trace), recorded, len(heard)]))


def in_a_new_process(way, name):
    """So that nothing has been compiled yet."""
    command = [sys.executable, "-m", __spec__.name, way, name]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def emcee_seconds(name):
    """Scaled to the goal; None if the walkers have too few effective draws to tell."""
    import emcee

    target, rng = one_point(name)[0], np.random.default_rng(0)
    space, d = target.space, target.space.dimension
    if name in PLAIN:
        mode = find_modes(unconstrained(as_view(PLAIN[name]())), rng.uniform(-2, 2, (8, d)))[0]
        state = mode.centre + rng.standard_normal((max(32, 2 * d + 2), d)) @ mode.factor.T
    else:
        draws = mc.Sampler(target).run(until=mc.Ess(400), rng=1).points()
        u = space.unconstrain(draws)
        state = u[rng.integers(len(u), size=max(32, 2 * d + 2))]
        state += 1e-3 * u.std(axis=0) * rng.standard_normal(state.shape)

    def log_density(u):  # The maps are applied to all walkers at once, which favours emcee.
        x, log_jacobian = space.constrain(u)
        return target.log_density(x) + log_jacobian

    sampler = emcee.EnsembleSampler(len(state), d, log_density, vectorize=True)
    sampler.random_state, began = np.random.RandomState(0).get_state(), time.perf_counter()
    for _ in sampler.sample(state, iterations=min(20_000, 10**8 // state.size)):
        if time.perf_counter() - began > PATIENCE:
            break
    seconds, draws = time.perf_counter() - began, sampler.get_chain().swapaxes(0, 1)
    ess = mc.Ess().evaluate(mc.Trace(draws)).value
    return seconds * GOAL / ess if ess > 3 * len(state) else None


def compiling():
    """For each function that is recorded: the seconds to a value and a gradient, and its error."""
    found = {}
    for name, make in emcee_style.CASES.items():
        function, start = make()
        target = mc.Density(function, mc.Real(len(start)))
        x = start * (1 + 1e-3 * np.random.default_rng(0).standard_normal((8, len(start))))
        began = time.perf_counter()
        try:
            values = (compiled := mc.Compiled(target)).log_density(x)
        except mc.InputError:
            continue
        compiled.gradient(x)
        seconds, exact = time.perf_counter() - began, target.log_density(x)
        found[name] = seconds, np.max(np.abs(values - exact) / np.maximum(1, np.abs(exact)))
    return found


def main():
    rows = []
    for name in (*HIERARCHICAL, *PLAIN):
        seconds, calls, miss, recorded, warned = in_a_new_process("plain", name)
        others = [in_a_new_process("compiled", name)[0]]
        others += [
            in_a_new_process("jax", name)[0] if name in HIERARCHICAL else 0,
            emcee_seconds(name),
        ]
        cells = [
            "no result" if e is None else f"{e:.1f} ({e / seconds:.1f}×)" if e else ""
            for e in others
        ]
        own = f"{seconds:.1f}", f"{calls:,}", "yes" if recorded else "no", f"{miss:.2f}", warned
        rows.append([name, *own, *cells])
        print(rows[-1], file=sys.stderr)
    found = compiling()
    seconds, errors = np.transpose(list(found.values()))
    header = ["model", "seconds", "calls", "recorded", "largest miss", "warnings"]
    print(
        PAGE.format(
            times=table([*header, "`Compiled`", "`JaxDensity`", "emcee"], rows),
            patience=PATIENCE,
            count=len(emcee_style.CASES),
            loops=len(emcee_style.TIME_SERIES),
            compiled=len(found),
            refused=", ".join(f"`{each}`" for each in emcee_style.CASES.keys() - found.keys()),
            typical=np.median(seconds),
            longest=seconds.max(),
            error=errors.max(),
            versions=versions("jax", "emcee"),
        )
    )


PAGE = """\
# NumPy functions of one point

Seconds from the call to the result of a bare `Sampler(target).run()`, which is an ESS of 4,000,
with recording and compiling counted. Each run has one seed and a new process, in which JAX is
already imported. The miss is the largest error in a mean or an sd, in reference sds. The last three
columns are other ways to the same result; in brackets, how many times as long they take.
{times}
- The first five models are those of [the hierarchical benchmark](hierarchical.md), and the other
  six those of [the default sampler's](default.md), called on one point at a time.
- **emcee** calls the same function for up to {patience} s, and its time is scaled to an ESS of
  4,000. Its walkers start from the posterior or its Gaussian fit, and it is charged for no burn-in.
  "No result" means under three effective draws for each walker. Where it sticks in a funnel, its
  ESS is too high.

## What can be recorded

`tests/emcee_style.py` has {count} model-written functions in the style of emcee's users, {loops} of
them with a Python loop over time. `Compiled` takes {compiled}, and refuses {refused}.
The time to a first value and gradient has a median of {typical:.1f} s, and is at most
{longest:.1f} s. The largest relative error in a value is {error:.0e}.

Versions: {versions}."""

if __name__ == "__main__":
    in_this_process(*sys.argv[1:]) if sys.argv[1:] else main()
