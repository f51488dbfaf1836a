"""AbcSmc beside pyABC, on the g-and-k example."""

import logging
import math
import runpy
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyabc

import mcframe as mc
from tests.benchmarks.measure import table, timed, versions

MODEL = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "g_and_k.py"))
PRIOR, OBSERVED, simulate, summary = (
    MODEL[name] for name in ("PRIOR", "OBSERVED", "simulate", "summary")
)
TOLERANCE = 0.25
POPULATION = 400


class StoppingAtTheTolerance(pyabc.MedianEpsilon):
    """pyABC's default schedule, spared the cost of overshooting in its last generation."""

    def __call__(self, t):
        return max(super().__call__(t), TOLERANCE)


def run_pyabc(scale, folder):
    np.random.seed(0)  # noqa: NPY002 (pyABC draws from the global generator)
    observed = summary(OBSERVED[None])[0]
    sampler = pyabc.ABCSMC(
        lambda p: {"s": summary(simulate(np.random, p))[0]},
        pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 10) for name in PRIOR}),
        lambda x, x0: float(np.linalg.norm((x["s"] - x0["s"]) / scale)),
        population_size=POPULATION,
        eps=StoppingAtTheTolerance(),
        sampler=pyabc.sampler.SingleCoreSampler(),
    )
    sampler.new(f"sqlite:///{folder}/run.db", {"s": observed})
    history = sampler.run(minimum_epsilon=TOLERANCE)
    draws, weights = history.get_distribution()
    return mc.Trace(
        {name: draws[name].to_numpy()[None] for name in PRIOR},
        log_weights=np.log(weights)[None],
        dependence="independent",
        evaluations=int(history.total_nr_simulations),
        info={"tolerance": history.get_all_populations()["epsilon"].iloc[-1]},
    )


def run_mcframe(scale, ess, seed):
    sampler = mc.AbcSmc(
        PRIOR, simulate, OBSERVED, summary=summary, tolerance=TOLERANCE, scale=scale
    )
    return sampler.run(math.ceil(ess), until=mc.Ess(ess), rng=seed)


def ess_of(trace):
    return mc.Ess().evaluate(trace).value


def row(name, runs):
    """The medians over some runs, each a time and a trace."""
    figures = [
        [seconds, trace.evaluations, trace.info["tolerance"], ess_of(trace)]
        + [mc.Mean(each).estimate(trace).value for each in PRIOR]
        for seconds, trace in runs
    ]
    seconds, simulations, tolerance, ess, *means = map(
        statistics.median, zip(*figures, strict=True)
    )
    cells = [name, f"{seconds:.2f}", f"{simulations:,.0f}", f"{tolerance:g}", f"{ess:.0f}"]
    return seconds, simulations, [*cells, ", ".join(f"{mean:.2f}" for mean in means)]


def main():
    logging.disable(logging.INFO)
    pilot = mc.AbcRejection(PRIOR, simulate, OBSERVED, summary=summary, quantile=1)
    scale = pilot.run(1024, rng=0).info["scale"]
    with tempfile.TemporaryDirectory() as folder:
        peer = timed(run_pyabc, scale, folder)
    ours = [timed(run_mcframe, scale, ess_of(peer[1]), seed) for seed in range(5)]
    peer_seconds, peer_simulations, peer_row = row("pyABC", [peer])
    seconds, simulations, our_row = row("`AbcSmc`", ours)
    print("# ABC-SMC beside pyABC\n")
    print(
        "Both fit the g-and-k model of `docs/examples/g_and_k.py`, with the same simulator, "
        f"summaries and distance, down to a tolerance of {TOLERANCE}. Each has one core. "
        f"pyABC runs once, with {POPULATION} particles and its default schedule and transition. "
        "`AbcSmc` runs with its defaults until it has pyABC's effective "
        f"sample size; its figures are medians over five seeds. Version: {versions('pyabc')}."
    )
    header = ["", "seconds", "simulations", "tolerance", "ESS", "means of a, b, g, k"]
    print(table(header, [peer_row, our_row]))
    print(
        f"`AbcSmc` is {peer_seconds / seconds:.0f} times as fast, and takes "
        f"{simulations / peer_simulations:.2f} times the simulations."
    )


if __name__ == "__main__":
    main()
