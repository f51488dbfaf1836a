"""The default sampler on hard targets: is each run right, or does it say that it is not?"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.special import ndtri

import mcframe as mc
from tests import hard_targets as hard
from tests.benchmarks.measure import table
from tests.posteriors import GpPoisson, GpPoissonWithGradient

SEEDS = range(20)
LIMIT = None if os.environ.get("MCFRAME_FULL") else 4000
CASES = {
    "two modes": hard.TwoModes,
    "banana": hard.Banana,
    "200-D skewed, with a gradient": lambda: hard.SkewedWithGradient(200),
    "200-D skewed": lambda: hard.Skewed(200),
    "gp_poisson, with a gradient": GpPoissonWithGradient,
    "gp_poisson": GpPoisson,
    "funnel": hard.Funnel,
}


def run(case, seed):
    """Whether it warned, whether it is right, and the length of its chains."""
    target = CASES[case]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = mc.Sampler(target).run(max_draws=LIMIT, rng=seed, progress=False)
    warned = any(each.category is mc.ConvergenceWarning for each in caught)
    scores = hard.scores(
        target, mc.Trace({name: trace[name][:, :: 1 + trace.shape[1] // 4000] for name in trace})
    )
    result = warned, bool(np.abs(scores).max() < -ndtri(0.0005 / len(scores))), trace.shape[1]
    print(case, seed, result, np.abs(scores).max(), file=sys.stderr)
    return result


def main(chosen):
    rows = []
    with ProcessPoolExecutor() as pool:
        for case in chosen or CASES:
            results = list(pool.map(run, [case] * len(SEEDS), SEEDS))
            counts = [
                sum(not warned and right for warned, right, _ in results),
                sum(warned for warned, _, _ in results),
                sum(not warned and not right for warned, right, _ in results),
            ]
            rows.append([case, *counts, f"{statistics.median(each[2] for each in results):,.0f}"])
    print(
        PAGE.format(
            table(["target", "right", "warned", "silently wrong", "median draws in a chain"], rows)
        )
    )

    if LIMIT:
        print(
            f"To save time, these runs stop at `max_draws={LIMIT}`, which the slowest targets "
            "reach. Set "
            "`MCFRAME_FULL=1` for the default limit; that takes about an hour of processor time."
        )


PAGE = """\
# Hard targets

`mc.Sampler(target).run()`, for 20 seeds. A run is right if every mean and variance
is within its error bar, at a level that a sound run exceeds one time in 1,000. For `gp_poisson` the
reference's own error is included. The funnel is Neal's, judged on its scale variable. A run that
gave a `ConvergenceWarning` counts as warned, right or not.
{}"""

if __name__ == "__main__":
    main(sys.argv[1:])
