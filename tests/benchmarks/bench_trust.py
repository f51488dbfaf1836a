"""Composed problems with exact answers: is each run right, or does it say that it is not?"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_ENABLE_X64"] = "1"

import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import emcee
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import mcframe as mc
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from tests import blocks, composed
from tests.benchmarks.measure import table, versions

# The seeds were not used in developing the sampler.
FAMILIES = {
    "first": (range(1000, 1120), blocks.HARD, blocks.MILD),
    "second": (range(2000, 2060), blocks.MORE_HARD, blocks.MORE_MILD + blocks.MILD),
}
FOR_PEERS = 20  # the first so many problems of each family
CHAINS, WARM_UP, DRAWS = 4, 1000, 1000
MOST_STEPS, EMCEE_BUDGET, TIMES = 20_000, 4 * composed.BUDGET, 50


def judged(problem, options, view, u, *, warned):
    """The verdict on unconstrained draws `(chains, draws, d)`."""
    x = view.outward(u.reshape(-1, u.shape[2]))[0]
    trace = {name: x[name].reshape(*u.shape[:2], -1) for name in problem}
    goal = options["until"].minimum if options["until"] else 4000
    return composed.judged(right=composed.is_right(problem, trace, goal), warned=warned)


def by_mcframe(problem, options):
    return composed.verdict(problem, **options)


def by_nuts(problem, options):
    view = unconstrained(as_view(target := composed.target_of(problem, gradient=True)))
    d, rng = view.space.dimension, np.random.default_rng(options["rng"])

    def on_host(u):
        u = np.array(u).reshape(-1, d)
        with np.errstate(all="ignore"):
            x, log_jacobian, pull_back = view.transform.forward(u)
            return -(target.log_density(x) + log_jacobian), -pull_back(target.gradient(x))

    @jax.custom_jvp
    def potential(u):
        return both(u)[0]

    def both(u):
        shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((d,), float)
        return jax.pure_callback(on_host, shapes, u, vmap_method="broadcast_all")

    @potential.defjvp
    def slope(primals, tangents):
        value, gradient = both(*primals)
        return value, gradient @ tangents[0]

    lengths = {"num_warmup": WARM_UP, "num_samples": DRAWS, "num_chains": CHAINS}
    run = MCMC(
        NUTS(potential_fn=potential), **lengths, chain_method="vectorized", progress_bar=False
    )
    run.run(jax.random.key(options["rng"]), init_params=rng.uniform(-2, 2, (CHAINS, d)))
    u = np.array(run.get_samples(group_by_chain=True))
    checks = (each.evaluate(mc.Trace(u)) for each in (mc.RHat(1.01), mc.Ess(400)))
    warned = bool(run.get_extra_fields()["diverging"].any()) or not all(each.ok for each in checks)
    jax.clear_caches()
    return judged(problem, options, view, u, warned=warned)


def by_emcee(problem, options):
    view = unconstrained(as_view(composed.target_of(problem, gradient=False)))
    d, rng = view.space.dimension, np.random.default_rng(options["rng"])
    walkers = max(32, 2 * d + 2)
    sampler = emcee.EnsembleSampler(walkers, d, view.log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(options["rng"]).get_state()
    most = min(MOST_STEPS, EMCEE_BUDGET // walkers)
    # The chain is thinned to fit in memory.
    thin = max(1, most * walkers * d // 10**7, most // 2000)
    with np.errstate(all="ignore"):
        sampler.run_mcmc(rng.uniform(-2, 2, (walkers, d)), most // thin, thin_by=thin)
    time = np.nanmax(sampler.get_autocorr_time(tol=0))
    u = sampler.get_chain(discard=min(int(5 * time), sampler.iteration // 2)).swapaxes(0, 1)
    return judged(problem, options, view, u, warned=bool(TIMES * time > sampler.iteration))


def run(job):
    sampler, family, seed = job
    problem, options = composed.random_problem(seed, *FAMILIES[family][1:])
    result = sampler(problem, options)
    print(sampler.__name__, seed, " + ".join(problem), options, result, file=sys.stderr)
    return result


def row(label, verdicts):
    counts = Counter(verdicts)
    return [label, len(verdicts), *(counts[each] for each in composed.VERDICTS)]


def main():
    tables = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for family, (seeds, *_) in FAMILIES.items():
            ours, nuts, stretch = (
                list(pool.map(run, [(sampler, family, seed) for seed in seeds[:count]]))
                for sampler, count in (
                    (by_mcframe, None),
                    (by_nuts, FOR_PEERS),
                    (by_emcee, FOR_PEERS),
                )
            )
            rows = [
                row("mcframe", ours),
                row("mcframe, on the peers' problems", ours[:FOR_PEERS]),
                row("NumPyro's NUTS", nuts),
                row("emcee", stretch),
            ]
            tables[family] = table(["sampler", "problems", *composed.VERDICTS], rows)
    print(PAGE.format(**tables, versions=versions("numpyro", "emcee")))


PAGE = """\
# Trust

Each problem puts up to two hard blocks beside a mild one and up to 400 normals, in random units,
and ties them by one more parameter. Every block has an exact answer. `tests/blocks.py` has the
blocks, and `tests/composed.py` the problems. Half have a gradient, and half ask only `Ess(400)`.

A run is wrong if a block's mean or variance is over 4.5 error bars from the truth. The bar is the
run's own, or that of as many exact draws as were asked for, if that is larger.

| verdict | meaning |
| --- | --- |
| right | right, with no warning from the run or its summary |
| false alarm | right, with a warning |
| warned | wrong, with a warning |
| silent | wrong, with no warning |
| costly | stopped at 500,000 evaluations of the density and the gradient; only mcframe is |

The first family has a mirrored sign, a minor mode, a sinusoid's frequency, two centred hierarchical
models, and a funnel with Student-t effects.
{first}
The second has a funnel with Laplace effects, groups with Student-t effects or binomial data, a
shared mean, a spike-and-slab scale, a neck with children, a narrow mode, swapped labels, and a
factor's sign.
{second}
The sampler was developed on both families, with other seeds. So these counts do not speak for
blocks of other kinds.

- **mcframe** is `mc.Sampler(target).run(until=...)`, with no other setting.
- **NumPyro's NUTS** always gets the gradient. It runs 4 chains from uniform starts, for 1,000
  warm-up steps and 1,000 draws. It warns by any divergence, a rank R-hat above 1.01, or a bulk ESS
  under 400. Its bars are often far wider than mcframe's, which makes it easier to be right.
- **emcee** gets twice as many walkers as dimensions, and 32 at least, from uniform starts. It runs
  for 20,000 steps or 2 million evaluations, and warns if that is under 50 autocorrelation times.

The peers are {versions}."""

if __name__ == "__main__":
    main()
