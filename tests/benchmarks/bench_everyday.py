"""A first fit of five everyday models, beside NumPyro and nutpie, with compiling counted."""

import json
import os
import statistics
import subprocess
import sys
import warnings

import numpy as np

from tests.benchmarks.measure import table, timed, versions

MODELS = "horseshoe", "slopes", "volatility", "smooth", "ordinal"
SEEDS, CHAINS = range(3), 2


def with_mcframe(model, seed):
    from mcframe_numpyro import NumpyroModel

    import mcframe as mc

    def fit():
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
            trace = mc.Sampler(NumpyroModel(model)).run(until=mc.Ess(400), rng=seed)
        return dict(trace.draws), len(heard)

    return fit


def with_numpyro(model, seed):
    import jax
    from numpyro.infer import MCMC, NUTS

    def fit():
        options = {"num_chains": CHAINS, "progress_bar": False}
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=2000, **options)
        mcmc.run(jax.random.PRNGKey(seed))
        return jax.device_get(mcmc.get_samples(group_by_chain=True)), 0

    return fit


def with_nutpie(model, seed):
    import jax
    import nutpie
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model
    from nutpie.compiled_pyfunc import from_pyfunc

    def fit():
        found = initialize_model(jax.random.PRNGKey(seed), model)
        start, unravel = ravel_pytree(found.param_info.z)
        both = jax.jit(jax.value_and_grad(lambda u: -found.potential_fn(unravel(u))))
        both(start)

        def log_density(u):
            value, gradient = both(u)
            return float(value), np.asarray(gradient)

        shapes = [np.dtype(float)], [start.shape], ["u"]
        compiled = from_pyfunc(
            len(start), lambda: log_density, lambda *_: lambda u: {"u": np.array(u)}, *shapes
        )
        result = nutpie.sample(compiled, chains=CHAINS, seed=seed + 1, progress_bar=False)
        return {"u": result.posterior["u"].values}, 0

    return fit


def in_this_process(library, name, seed):
    import mcframe as mc
    from tests import everyday

    seconds, (draws, warned) = timed(
        globals()[f"with_{library}"](everyday.SMOOTH[name](), int(seed))
    )
    flat = {key: each.reshape(*each.shape[:2], -1) for key, each in draws.items()}
    moving = {key: each[..., np.ptp(each, axis=(0, 1)) > 1e-9] for key, each in flat.items()}
    print(json.dumps([seconds, mc.Ess().evaluate(mc.Trace(moving)).value, warned]))


def in_a_new_process(library, name, seed):
    """So that nothing has been compiled yet."""
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={CHAINS}"}
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | (flags if library == "numpyro" else {})
    command = [sys.executable, "-m", __spec__.name, library, name, str(seed)]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main():
    rows, ratios = [], []
    for name in MODELS:
        runs = [[in_a_new_process(e, name, s) for e in ("mcframe", "numpyro")] for s in SEEDS]
        ours, pyro = np.array(runs).swapaxes(0, 1)
        pie = np.array([in_a_new_process("nutpie", name, 0)])
        own, *others = (statistics.median(each[:, 0]) for each in (ours, pyro, pie))
        ratios.append([each / own for each in others])
        cells = [f"{each:.1f} ({each / own:.1f}×)" for each in others]
        sizes = [f"{ours[:, 1].min():,.0f} to {ours[:, 1].max():,.0f}"]
        sizes += [f"{statistics.median(each[:, 1]):,.0f}" for each in (pyro, pie)]
        rows.append([name, f"{own:.1f}", *cells, *sizes, int(ours[:, 2].sum())])
        print(rows[-1], file=sys.stderr)
    means = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", "", *(f"**{mean:.1f}×**" for mean in means), "", "", "", ""])
    header = ["model", "mcframe", "NumPyro", "nutpie"]
    header += [f"ESS of {each}" for each in header[1:]] + ["mcframe's warnings"]
    print(PAGE.format(times=table(header, rows), versions=versions("jax", "numpyro", "nutpie")))


PAGE = """\
# A first fit

Seconds from the call to the result on five NumPyro models of everyday kinds, compiling counted.
Each run has a new process, in which the libraries are already imported. In brackets, how many times
as long as mcframe a peer takes: under 1 is a loss for mcframe. The ESS is the smallest bulk ESS.
{times}
- **mcframe** runs `Sampler(NumpyroModel(model)).run(until=Ess(400))`. The median of 3 seeds.
- **NumPyro** runs 2 chains of NUTS at once, for 1,000 + 2,000 steps. The median of 3 seeds.
- **nutpie** runs 2 chains of its default length on NumPyro's compiled gradient, which it calls
  through Python. It has one seed.

The peers run for a fixed length, so they often give more effective draws than mcframe does.
The models are in `tests/everyday.py`.

Versions: {versions}."""

if __name__ == "__main__":
    in_this_process(*sys.argv[1:]) if sys.argv[1:] else main()
