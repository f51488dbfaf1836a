"""NestedSampler and SmcSampler beside dynesty, UltraNest and nautilus, on nine known evidences.

The peers are slow. If MCFRAME_PEER_RESULTS names a folder, their results are kept there, and reused
while their versions stay the same.
"""

import contextlib
import json
import logging
import os
import statistics
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from scipy.special import ndtri, softmax

import mcframe as mc
from tests.benchmarks.measure import table, versions
from tests.science import PROBLEMS

CAP = 30  # seconds of processor time, for one run of a peer
SEEDS = 3
ANGLES = {"kepler7": ("omega", "phase")}


class OutOfTime(BaseException):
    """Ends a peer's run from inside its likelihood."""


class Counted:
    """A problem as the peers ask for it: a prior transform, and a likelihood that counts."""

    def __init__(self, problem):
        self.problem, self.dimension = problem, len(problem.prior)
        self.angles = [name in ANGLES.get(problem.name, ()) for name in problem.prior]
        self.evaluations, self.deadline = 0, time.process_time() + CAP
        self.low, self.high = np.transpose([each.support() for each in problem.prior.values()])
        self.families = [each.dist.name for each in problem.prior.values()]
        self.medians = np.array([each.median() for each in problem.prior.values()])
        self.sds = np.array([each.std() for each in problem.prior.values()])

    def transform(self, u):
        """In plain NumPy, as SciPy's own quantile functions would take most of a peer's time."""
        x = self.low + (self.high - self.low) * u
        for i, family in enumerate(self.families):
            if family == "loguniform":
                x[..., i] = self.low[i] * (self.high[i] / self.low[i]) ** u[..., i]
            elif family == "rayleigh":
                x[..., i] = self.medians[i] * np.sqrt(-np.log2(1 - u[..., i]))
            elif family == "norm":
                x[..., i] = self.medians[i] + self.sds[i] * ndtri(u[..., i])
        return x

    def batch(self, x):
        if time.process_time() > self.deadline:
            raise OutOfTime
        self.evaluations += len(x)
        return self.problem.log_likelihood(x)

    def one(self, x):
        return float(self.batch(x[None])[0])


def run_dynesty(model):
    import dynesty

    sampler = dynesty.NestedSampler(
        model.one,
        model.transform,
        model.dimension,
        periodic=np.flatnonzero(model.angles).tolist() or None,
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    result = sampler.results
    return result.logz[-1], result.logzerr[-1], result.samples, result.importance_weights()


def run_ultranest(model):
    import ultranest

    np.random.seed(0)  # noqa: NPY002 (UltraNest draws from the global generator)
    sampler = ultranest.ReactiveNestedSampler(
        list(model.problem.prior),
        model.batch,
        model.transform,
        wrapped_params=model.angles,
        vectorized=True,
    )
    result = sampler.run(show_status=False, viz_callback=False)
    weighted = result["weighted_samples"]
    return result["logz"], result["logzerr"], weighted["points"], weighted["weights"]


def run_nautilus(model):
    import nautilus

    sampler = nautilus.Sampler(
        model.transform,
        model.batch,
        n_dim=model.dimension,
        periodic=np.flatnonzero(model.angles) if any(model.angles) else None,
        vectorized=True,
        seed=0,
    )
    sampler.run()
    x, log_weights, _ = sampler.posterior()
    return sampler.log_z, sampler.n_eff**-0.5, x, softmax(log_weights)


PEERS = {"dynesty": run_dynesty, "ultranest": run_ultranest, "nautilus-sampler": run_nautilus}


def judged(problem, log_evidence, error, x, weights):
    weights = weights / weights.sum()
    modes = weights @ problem.membership(x) - problem.mode_weights if problem.membership else 0
    sd = np.sqrt(weights @ (x - weights @ x) ** 2)
    return {
        "miss": float(log_evidence - problem.log_evidence),
        "error": float(error),
        "modes": float(np.abs(modes).max()),
        "sd": float(np.abs(sd / problem.sd - 1).max()),
    }


def peer(package, problem):
    """One run, from the folder of results if it is there."""
    folder = os.environ.get("MCFRAME_PEER_RESULTS")
    kept = folder and Path(folder) / f"{package}-{version(package)}-{problem.name}-{CAP}.json"
    if kept and kept.exists():
        return json.loads(kept.read_text())
    __import__(package.removesuffix("-sampler"))
    model, began, result = Counted(problem), time.process_time(), {}
    with contextlib.suppress(OutOfTime), contextlib.redirect_stdout(sys.stderr):
        with warnings.catch_warnings(action="ignore"):
            result = judged(problem, *PEERS[package](model))
    result |= {"seconds": time.process_time() - began, "evaluations": model.evaluations}
    if kept:
        kept.write_text(json.dumps(result))
    return result
