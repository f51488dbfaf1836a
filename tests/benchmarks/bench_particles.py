"""Particle MCMC on a linear Gaussian model, beside the PMMH of `particles`.

That package needs NumPy 1, so it gets an environment of its own, inside that of the benchmarks.
`PARTICLES_PYTHON` may name a Python that has it already.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from mcframe_particles import ParticleFilter
from scipy import stats

import mcframe as mc
from tests.benchmarks.measure import table

TIMES, SEEDS = 100, range(3)
PEER, PEER_STEPS, PEER_PARTICLES = "particles==0.4", 4000, (200, 500, 1200)
PRIOR = {
    "rho": stats.uniform(-1, 2),
    "log_q": stats.norm(-0.5, 0.5),
    "log_r": stats.norm(-0.5, 0.5),
}


def simulated():
    rng = np.random.default_rng(0)
    x = [rng.standard_normal()]
    for _ in range(TIMES - 1):
        x.append(0.8 * x[-1] + 0.5 * rng.standard_normal())
    return x + 0.7 * rng.standard_normal(TIMES)


DATA = simulated()


def initial(rng, p, size):
    return rng.standard_normal(size)


def transition(rng, p, x, t):
    return p["rho"] * x + np.exp(p["log_q"]) * rng.standard_normal(x.shape)


def log_observation(p, x, y, t):
    return -0.5 * ((y - x) * np.exp(-p["log_r"])) ** 2 - (p["log_r"] + 0.5 * np.log(2 * np.pi))


def exact_moments():
    """The posterior's mean and covariance, by the Kalman filter on a grid."""
    axes = np.linspace(-0.995, 0.995, 200), *[np.linspace(-3, 1, 60)] * 2
    grid = np.array(np.meshgrid(*axes)).reshape(3, -1)
    rho, (q, r) = grid[0], np.exp(2 * grid[1:])
    total = sum(law.logpdf(x) for law, x in zip(PRIOR.values(), grid, strict=True))
    mean, variance = 0.0, 1.0
    for y in DATA:
        spread = variance + r
        total -= 0.5 * ((y - mean) ** 2 / spread + np.log(spread))
        mean = rho * (mean + variance / spread * (y - mean))
        variance = rho**2 * variance * r / spread + q
    weights = np.exp(total - total.max())
    return np.average(grid, axis=1, weights=weights), np.cov(grid, aweights=weights, ddof=0)


def peer_python():
    if given := os.environ.get("PARTICLES_PYTHON"):
        return given
    python = Path(sys.prefix, "particles", "bin", "python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", PEER], check=True, stdout=sys.stderr)
    return python


def ours(seed):
    began = time.process_time()
    chosen = ParticleFilter(initial, transition, log_observation, DATA).tuned(PRIOR, rng=seed)
    trace = mc.Sampler(chosen.posterior(PRIOR)).run(rng=seed, progress=False)
    return f"mcframe, seed {seed}", chosen.particles, time.process_time() - began, trace


def theirs(python, particles, mean, covariance):
    settings = {"data": DATA.tolist(), "mean": mean.tolist(), "covariance": covariance.tolist()}
    settings |= {"particles": particles, "steps": PEER_STEPS, "seed": particles}
    script = Path(__file__).with_name("particles_peer.py")
    printed = subprocess.check_output([python, "-I", script], input=json.dumps(settings), text=True)
    result = json.loads(printed)
    draws = {name: np.array([each]) for name, each in zip(PRIOR, result["draws"], strict=True)}
    return "particles", particles, result["seconds"], mc.Trace(draws)


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Idle threads would add to the peer's time.
    (mean, covariance), python = exact_moments(), peer_python()
    runs = [ours(seed) for seed in SEEDS]
    runs += [theirs(python, each, mean, covariance) for each in PEER_PARTICLES]
    rows, rates = [], []
    for name, particles, seconds, trace in runs:
        found = [mc.Mean(each).estimate(trace) for each in PRIOR]
        worst = max(abs(e.value - truth) / e.error for e, truth in zip(found, mean, strict=True))
        ess = min(each.ess for each in found)
        rates.append(ess / seconds)
        rows.append(
            [name, particles, f"{seconds:.1f}", f"{ess:,.0f}", f"{rates[-1]:.1f}", f"{worst:.1f}"]
        )
    ratio = np.median(rates[: len(SEEDS)]) / max(rates[len(SEEDS) :])
    print("# Particle MCMC beside particles\n")
    print(
        f"The model is an autoregression observed with noise at {TIMES} times, with three unknown "
        "parameters. Its exact posterior comes from the Kalman filter on a grid. mcframe is given "
        "no setting, and its time includes the choice of the number of particles and burn-in. The "
        f"PMMH of `{PEER}` takes {PEER_STEPS:,} steps with each of three numbers of particles. It "
        "starts at the exact mean, its random walk has the exact covariance times 2.38² / 3, and "
        "it pays for no burn-in or compiling. Times are of the processor. The ESS is the least of "
        "the three means', and the last column is their largest distance from the exact values."
    )
    header = ["sampler", "particles", "seconds", "ESS", "ESS a second", "error, in standard errors"]
    print(table(header, rows))
    print(f"mcframe's median rate is {ratio:.0f} times the best rate of `particles`.")


if __name__ == "__main__":
    main()
