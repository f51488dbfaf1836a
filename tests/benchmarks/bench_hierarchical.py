"""The default sampler on centred hierarchical models, beside nutpie and NumPyro."""

import os

# NumPyro runs a chain on each core, as nutpie does.
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={min(4, os.cpu_count())}"
os.environ["JAX_ENABLE_X64"] = "1"

import inspect
import statistics
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from numpyro.infer import NUTS
from threadpoolctl import threadpool_limits

import mcframe as mc
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from mcframe.targets.jax.maps import constrain
from tests import hierarchical
from tests.benchmarks.measure import table, timed, versions

GOAL, CORES, NUMPYRO_WARM_UP = 4000, jax.device_count(), 500
SMALL = 200  # dimensions, below which there is time for several seeds and mass matrices
DRAWS = {"schools": 5000, "seeds": 5000, "rats": 3000, "radon": 2000, "lsat": 1000, "traffic": 400}
# The data pin down each effect of `rats`, and the other two are non-centred as written.
NON_CENTRED = ("schools", "seeds", "radon")


class Result(NamedTuple):
    seconds: float
    efficiency: float  # effective draws for each gradient, with those of burn-in counted
    miss: float
    diverging: float  # the share of draws


def judged(name, model, seconds, draws, diverging, gradients, in_burn_in):
    """A run's result, with the part after burn-in scaled to the goal."""
    ess = mc.Ess().evaluate(mc.Trace(draws)).value
    needed = in_burn_in + (gradients - in_burn_in) * GOAL / ess
    found, misses = hierarchical.watched(model, draws), []
    for label, known in hierarchical.reference(name).items():
        errors = found[label].mean() - known["mean"], found[label].std() - known["sd"]
        misses.append(np.abs(errors).max() / known["sd"])
    return Result(seconds * needed / gradients, GOAL / needed, max(misses), np.mean(diverging))


def over_seeds(model, run):
    """The median cost, and the worst errors."""
    seeds = range(3 if model.space().dimension < SMALL else 1)
    seconds, efficiency, miss, diverging = zip(*map(run, seeds), strict=True)
    return Result(*map(statistics.median, (seconds, efficiency)), max(miss), max(diverging))


def run_mcframe(name, model):
    target, warned = mc.JaxDensity(lambda p: model.log_density(p, jnp), model.space()), []
    view, origin = unconstrained(as_view(target)), np.zeros((1, target.space.dimension))
    compiling = timed(lambda: (view.log_density(origin), view.gradient(origin)))[0]
    target.gradient(view.outward(origin)[0])  # in case burn-in tempers

    def run(seed):
        until = mc.Ess(GOAL)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
            seconds, trace = timed(mc.Sampler(target).run, until=until, rng=seed)
        warned.extend(each for each in heard if each.category is mc.ConvergenceWarning)
        gradients = trace.info["gradients"]
        diverging = trace.stats.get("diverging", 0)
        return judged(name, model, seconds, dict(trace.draws), diverging, gradients, gradients)

    return over_seeds(model, run), compiling, len(warned)


def pymc_model(model, *, centred):
    with pm.Model() as result:
        p = {name: pm.Flat(name, shape=shape) for name, shape in model.real.items()}
        for name in model.positive:
            below = model.below.get(name)
            p[name] = pm.Uniform(name, 0, below) if below else pm.HalfFlat(name)
        for name, (size, law) in model.effects.items():
            mean, sd = law(p)
            if centred:
                p[name] = pm.Normal(name, mean, sd, shape=size)
            else:
                p[name] = pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_z", shape=size))
        pm.Potential("rest", model.rest(p, pt))
    return result


def run_nutpie(name, model, *, centred):
    compiling, compiled = timed(nutpie.compile_pymc_model, pymc_model(model, centred=centred))
    newer = "adaptation" in inspect.signature(nutpie.sample).parameters
    low_rank = {"adaptation": "low_rank"} if newer else {"low_rank_modified_mass_matrix": True}

    def with_options(options):
        options = options | {"draws": DRAWS[name], "chains": CORES, "progress_bar": False}

        def run(seed):
            with threadpool_limits(1):
                seconds, result = timed(nutpie.sample, compiled, seed=seed + 1, **options)
            draws = {key: result.posterior[key].values for key in model.space().spaces}
            stats, early = result.sample_stats, int(result.warmup_sample_stats["n_steps"].sum())
            gradients = early + int(stats["n_steps"].sum())
            return judged(name, model, seconds, draws, stats["diverging"].values, gradients, early)

        return over_seeds(model, run)

    choices = [{}, low_rank] if model.space().dimension < SMALL else [{}]
    return min(map(with_options, choices)), compiling


def run_numpyro(name, model):
    space, compiling = model.space(), []

    def potential(u):
        p, log_jacobian, _ = constrain(space, u)
        return -model.log_density(p, jnp) - log_jacobian

    def with_mass(dense):
        def chain(key):
            kernel, (first, second) = NUTS(potential_fn=potential, dense_mass=dense), split(key)
            start = jax.random.uniform(first, (space.dimension,), minval=-2, maxval=2)

            def step(state, _):
                state = kernel.sample(state, (), {})
                return state, (state.z, state.num_steps, state.diverging)

            state = kernel.init(second, NUMPYRO_WARM_UP, start, (), {})
            return jax.lax.scan(step, state, length=NUMPYRO_WARM_UP + DRAWS[name])[1]

        def run(seed):
            keys = split(jax.random.PRNGKey(seed), CORES)
            seconds, (u, steps, diverging) = timed(lambda: jax.device_get(compiled(keys)))
            x = space.constrain(u[:, NUMPYRO_WARM_UP:].reshape(-1, space.dimension))[0]
            draws = {key: each.reshape(CORES, -1, *each.shape[1:]) for key, each in x.items()}
            diverging, early = diverging[:, NUMPYRO_WARM_UP:], steps[:, :NUMPYRO_WARM_UP].sum()
            return judged(name, model, seconds, draws, diverging, steps.sum(), early)

        split = jax.random.split
        keys = split(jax.random.PRNGKey(0), CORES)
        seconds, compiled = timed(lambda: jax.pmap(chain).lower(keys).compile())
        compiling.append(seconds)
        return over_seeds(model, run)

    return min(map(with_mass, [False, True] if space.dimension < 50 else [False])), compiling[0]


def main(chosen):
    times, efficiencies, errors, ratios = [], [], [], []
    for name in chosen or hierarchical.ALL:
        model = hierarchical.ALL[name]()
        ours, compiling, warned = run_mcframe(name, model)
        pie, pie_compiling = run_nutpie(name, model, centred=True)
        pyro, pyro_compiling = run_numpyro(name, model)
        rewritten = run_nutpie(name, model, centred=False)[0] if name in NON_CENTRED else pie
        peers = pie, pyro, rewritten
        ratios.append([peer.seconds / ours.seconds for peer in peers])
        cells = [f"{p.seconds:.2f} ({r:.1f}×)" for p, r in zip(peers, ratios[-1], strict=True)]
        compilers = f"{compiling:.1f}, {pie_compiling:.1f}, {pyro_compiling:.1f}"
        times.append([name, f"{ours.seconds:.2f}", *cells, compilers])
        efficiencies.append([name, *(f"{each.efficiency:.2g}" for each in (ours, *peers))])
        faults = [f"{each.miss:.2f}; {each.diverging:.2%}" for each in (ours, *peers)]
        errors.append([name, *faults, warned])
        print(times[-1], efficiencies[-1], errors[-1], file=sys.stderr)
    means = np.exp(np.log(ratios).mean(axis=0))
    times.append(["geometric mean", "", *(f"**{mean:.1f}×**" for mean in means), ""])
    header = ["model", "mcframe", "nutpie", "NumPyro", "nutpie, best form"]
    print(
        PAGE.format(
            cores=CORES,
            draws=", ".join(f"{count:,} on `{name}`" for name, count in DRAWS.items()),
            times=table([*header, "compiling (the first three)"], times),
            efficiencies=table(header, efficiencies),
            errors=table([*header, "mcframe's warnings"], errors),
            versions=versions("jax", "nutpie", "pymc", "numpyro"),
        )
    )


PAGE = """\
# Hierarchical models

Seconds to a smallest bulk ESS of 4,000 on six models from posteriordb, as they are written there.
In brackets, how many times as long as mcframe a peer takes: under 1 is a loss for mcframe.
Compiling is shown apart, and not counted. Each figure is the median of 3 seeds, but `lsat` and
`traffic` have one.
{times}
- **mcframe** gets a `JaxDensity` and no setting. Its time includes burn-in and the checks of
  `until=Ess(4000)`, and any compiling of whole trajectories during the run. It is not scaled.
- **nutpie** (by Numba) and **NumPyro** (500 warm-up steps) run {cores} chains at once on the same
  form. Each has the quicker of two mass matrices: diagonal or low-rank for nutpie on the first
  four models, diagonal or dense for NumPyro on the first two. Elsewhere it is diagonal.
- **The best form** is non-centred by hand for `schools`, `seeds` and `radon`; else as written.
- **The peers' times are extrapolated.** A chain takes a fixed number of draws:
  {draws}.
  The time after warm-up, as a share of the gradients, is scaled to an ESS of 4,000. Where chains
  stick in a funnel, that ESS is rough, and a longer run would still be biased.

Effective draws for each gradient, with burn-in counted:
{efficiencies}
The largest error in a watched mean or sd, in reference sds, and the share of draws that diverged;
the worst of the seeds. Scales are judged on the log. The peers' short runs have
more Monte Carlo error than an ESS of 4,000 would.
{errors}
Versions: {versions}."""

if __name__ == "__main__":
    main(sys.argv[1:])
