"""The default sampler beside emcee, nutpie and NumPyro: the time to a bulk ESS of 10,000."""

import os

# NumPyro runs a chain on each core, as nutpie does.
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={min(4, os.cpu_count())}"
os.environ["JAX_ENABLE_X64"] = "1"

import inspect
import statistics
import sys
from typing import NamedTuple

import arviz
import emcee
import jax
import numpy as np
import nutpie
from numpyro.infer import MCMC, NUTS
from threadpoolctl import threadpool_limits

import mcframe as mc
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from mcframe.mode_search import find_modes
from tests.benchmarks.measure import table, timed, versions
from tests.benchmarks.peer_models import numpyro_model, pymc_model
from tests.posteriors import SIX, EightSchools, worst_miss

GOAL, SEEDS, CORES = 10_000, range(5), jax.device_count()
CORRELATED = ("kidiq", "ark", "sblrc", "diamonds")


class Result(NamedTuple):
    seconds: float
    efficiency: float  # effective draws for each evaluation of the density or its gradient


def smallest_ess(draws):
    ess = arviz.ess(arviz.from_dict({"posterior": draws}) if arviz.__version__ >= "1" else draws)
    return min(float(ess[name].min()) for name in draws)


def run_mcframe(model, seed):
    seconds, trace = timed(mc.Sampler(model).run, until=[mc.Ess(GOAL), mc.RHat(1.01)], rng=seed)
    ess = smallest_ess(dict(trace.draws))
    assert ess >= 0.999 * GOAL
    return Result(seconds, ess / trace.evaluations), worst_miss(model, trace.points())


def run_emcee(model, seed):
    space, rng, walkers = model.space, np.random.default_rng(seed), 64

    def log_density(u):
        x, log_jacobian = space.constrain(u)
        return model.log_density(x) + log_jacobian

    mode = find_modes(unconstrained(as_view(model)), rng.uniform(-2, 2, (8, space.dimension)))[0]
    state = mode.centre + rng.standard_normal((walkers, space.dimension)) @ mode.factor.T
    sampler = emcee.EnsembleSampler(walkers, space.dimension, log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    burning, state = timed(sampler.run_mcmc, state, 200, store=False)
    seconds, ess, steps = 0.0, 0.0, 2000
    while ess < GOAL / 5:
        seconds += timed(sampler.run_mcmc, state, steps)[0]
        state, ess = None, smallest_ess({"u": sampler.get_chain().swapaxes(0, 1)})
        steps = int(sampler.iteration * min(3, max(0.2, 0.22 * GOAL / ess - 1)))
    return Result(burning + seconds * GOAL / ess, ess / (walkers * sampler.iteration))


def to_the_goal(sample):
    """Results of `sample(seed, draws)`, with as many draws as a pilot run says are needed."""
    draws = int(2000 * GOAL / smallest_ess(sample(99, 2000)[0]))
    compiling = timed(sample, 98, draws)[0]
    results = []
    for seed in SEEDS:
        seconds, (posterior, gradients) = timed(sample, seed, draws)
        ess = smallest_ess(posterior)
        results.append(Result(seconds * GOAL / ess, ess / gradients))
    return results, max(0, compiling - seconds)


def run_nutpie(model):
    compiling, compiled = timed(nutpie.compile_pymc_model, pymc_model(model))
    options = {"chains": CORES, "progress_bar": False}
    if model.file in CORRELATED:
        newer = "adaptation" in inspect.signature(nutpie.sample).parameters
        options |= {"adaptation": "low_rank"} if newer else {"low_rank_modified_mass_matrix": True}

    def sample(seed, draws):
        result = nutpie.sample(compiled, draws=draws, seed=seed, **options)
        gradients = (
            result.sample_stats["n_steps"].sum() + result.warmup_sample_stats["n_steps"].sum()
        )
        return {name: result.posterior[name].values for name in model.space.spaces}, float(
            gradients
        )

    with threadpool_limits(1):
        return to_the_goal(sample)[0], compiling


def run_numpyro(model):
    compiled = {}

    def sample(seed, draws):
        def chain(key):
            kernel = NUTS(lambda: numpyro_model(model), dense_mass=model.file in CORRELATED)
            mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
            mcmc.run(key, extra_fields=["num_steps"])
            return mcmc.get_samples(), mcmc.get_extra_fields()["num_steps"]

        run = compiled.setdefault(draws, jax.pmap(chain))
        posterior, steps = run(jax.random.split(jax.random.PRNGKey(seed), CORES))
        return {name: np.asarray(each) for name, each in posterior.items()}, float(steps.sum())

    return to_the_goal(sample)


def median(results):
    return Result(*map(statistics.median, zip(*results, strict=True)))


def main(chosen):
    times, efficiencies, ratios = [], [], []
    for model in [each() for each in SIX if not chosen or each.file in chosen]:
        runs, misses = zip(*(run_mcframe(model, seed) for seed in range(10)), strict=True)
        ours, stretch = median(runs[:5]), median(run_emcee(model, seed) for seed in SEEDS)
        (pie, pie_compile), (pyro, pyro_compile) = run_nutpie(model), run_numpyro(model)
        peers = stretch, median(pie), median(pyro)
        ratios.append([peer.seconds / ours.seconds for peer in peers])
        cells = [f"{p.seconds:.2f} ({r:.1f}×)" for p, r in zip(peers, ratios[-1], strict=True)]
        times.append(
            [model.file, f"{ours.seconds:.3f}", *cells, f"{pie_compile:.1f}", f"{pyro_compile:.1f}"]
        )
        shares = [f"{each.efficiency:.3g}" for each in (ours, *peers)]
        efficiencies.append([model.file, *shares, f"{max(misses):.3f}"])
        print(times[-1], efficiencies[-1], file=sys.stderr)
    schools = EightSchools()
    misses = [run_mcframe(schools, seed)[1] for seed in range(100)]
    means = np.exp(np.log(ratios).mean(axis=0))
    times.append(["geometric mean", "", *(f"**{mean:.1f}×**" for mean in means), "", ""])
    print(
        PAGE.format(
            cores=CORES,
            over=sum(miss > 0.06 for miss in misses),
            typical=statistics.median(misses),
            times=table(
                [
                    "posterior",
                    "mcframe",
                    "emcee",
                    "nutpie",
                    "NumPyro",
                    "nutpie compiling",
                    "NumPyro compiling",
                ],
                times,
            ),
            efficiencies=table(
                ["posterior", "mcframe", "emcee", "nutpie", "NumPyro", "largest miss"], efficiencies
            ),
            versions=versions("emcee", "nutpie", "pymc", "numpyro", "arviz"),
        )
    )


PAGE = """\
# The default sampler

Seconds to a smallest bulk ESS of 10,000, as ArviZ computes it, on six posteriors from posteriordb;
the median of 5 seeds. In brackets, how many times as long as mcframe a peer takes: under 1 is a
loss for mcframe. Compiling is shown apart, and not counted.
{times}
- **mcframe** gets a batched NumPy density, no gradient and no setting. Its time includes finding
  the mode, burn-in, and the checks of `until=[Ess(10_000), RHat(1.01)]`.
- **emcee** gets the same density, vectorised and unconstrained, and 64 walkers drawn from a
  Gaussian fitted at the mode, which is not counted. It burns in for 200 steps and runs its
  default move to an ESS of 2,000 or more; that time is scaled up to 10,000.
- **nutpie** (a PyMC model, by Numba) and **NumPyro** (500 warm-up steps) run {cores} chains at
  once, with a low-rank or dense metric on the four regressions. A pilot run, which is not
  counted, sets the number of draws, and the time is scaled to exactly 10,000. No peer pays for
  stopping checks.

Effective draws for each evaluation of the density, or for nutpie and NumPyro of its gradient.
Burn-in is counted for mcframe and nutpie only. The last column is mcframe's largest error in any
mean or sd over 10 seeds, in reference sds.
{efficiencies}
Eight schools is the least precise, as the sd of its heavy-tailed `tau` rests on a few far draws.
Over 100 seeds its median miss is {typical:.3f}, and the number over 0.06 is {over}.

Peers: {versions}."""

if __name__ == "__main__":
    main(sys.argv[1:])
