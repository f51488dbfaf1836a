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

# Seconds of processor time for one run of anything but NestedSampler, and that sampler's runs.
CAP = int(os.environ.get("MCFRAME_EVIDENCE_CAP", "30"))
SEEDS = int(os.environ.get("MCFRAME_EVIDENCE_SEEDS", "3"))
# On these, dynesty and nautilus run to the end, which takes nautilus some minutes each.
TO_THE_END = ("gaussian6", "eggbox2", "shells2", "mixture10")
ANGLES = {"kepler7": ("omega", "phase")}


class OutOfTime(BaseException):
    """Ends a peer's run from inside its likelihood."""


class Counted:
    """A problem as the peers ask for it: a prior transform, and a likelihood that counts."""

    def __init__(self, problem, cap):
        self.problem, self.dimension = problem, len(problem.prior)
        self.angles = [name in ANGLES.get(problem.name, ()) for name in problem.prior]
        self.evaluations, self.deadline = 0, time.process_time() + cap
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
    # The stored sd of the planet's period leaves out its aliases, which hold next to no mass.
    compared = [name != "period" for name in problem.prior]
    return {
        "miss": float(log_evidence - problem.log_evidence),
        "error": float(error),
        "modes": float(np.abs(modes).max()),
        "sd": float(np.abs(sd / problem.sd - 1)[compared].max()),
    }


def peer(package, problem):
    """One run, from the folder of results if it is there."""
    folder = os.environ.get("MCFRAME_PEER_RESULTS")
    kept = folder and Path(folder) / f"{package}-{version(package)}-{problem.name}.json"
    cap = np.inf if problem.name in TO_THE_END and package != "ultranest" else CAP
    if kept and kept.exists():
        result = json.loads(kept.read_text())
        if "miss" in result or result["seconds"] >= cap:
            return result
    __import__(package.removesuffix("-sampler"))
    model, began, result = Counted(problem, cap), time.process_time(), {}
    with (
        contextlib.suppress(OutOfTime),
        contextlib.redirect_stdout(sys.stderr),
        warnings.catch_warnings(action="ignore"),
    ):
        result = judged(problem, *PEERS[package](model))
    result |= {"seconds": time.process_time() - began, "evaluations": model.evaluations}
    if kept:
        kept.write_text(json.dumps(result))
    return result


def own(kind, problem, seed):
    model = Counted(problem, np.inf if kind is mc.NestedSampler else CAP)
    posterior = mc.Posterior(
        problem.prior,
        lambda points: model.batch(problem.columns(points)),
        vectorized=True,
        periodic=ANGLES.get(problem.name, ()),
    )
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            trace = kind(posterior).run(rng=seed)
    except OutOfTime:
        return {"seconds": time.process_time() - began, "evaluations": model.evaluations}
    seconds, evidence = time.process_time() - began, trace.estimates["log_evidence"]
    x, weights = problem.columns(trace.points()), softmax(trace.log_weights.ravel())
    result = judged(problem, evidence.value, evidence.error, x, weights)
    return result | {"seconds": seconds, "evaluations": trace.evaluations, "warned": bool(caught)}


def is_right(result):
    """Within three of its own error bars, with the modes' weights and the sds near the truth."""
    limit = max(3 * result["error"], 0.05)
    return abs(result["miss"]) < limit and result["modes"] < 0.05 and result["sd"] < 0.25


def summarised(runs):
    """The median cost, and the worst misses."""
    cost = {key: statistics.median(run[key] for run in runs) for key in ("seconds", "evaluations")}
    worst = {key: max((run[key] for run in runs), key=abs) for key in ("miss", "modes", "sd")}
    errors = {"error": statistics.median(run["error"] for run in runs)}
    return cost | worst | errors | {"warned": sum(run["warned"] for run in runs)}


def row(problem, name, result):
    if "miss" not in result:
        return [
            problem,
            name,
            f"> {result['evaluations']:,}",
            f"> {result['seconds']:.0f}",
            "stopped",
            "",
            "",
            "",
        ]
    return [
        problem,
        name,
        f"{result['evaluations']:,.0f}",
        f"{result['seconds']:.1f}",
        f"{result['miss']:+.3f} ({result['error']:.3f})",
        f"{result['modes']:.3f}",
        f"{result['sd']:.0%}",
        int(result.get("warned", 0)) or "",
    ]


def main():
    logging.disable(logging.WARNING)
    rows, shares, bounds, quickest, runs = [], [], [], 0, []
    for name, make in PROBLEMS.items():
        problem = make()
        nested = [own(mc.NestedSampler, problem, seed) for seed in range(SEEDS)]
        ours, peers = summarised(nested), {each: peer(each, problem) for each in PEERS}
        smc = own(mc.SmcSampler, problem, 0)
        rows += [row(f"`{name}`", "`NestedSampler`", ours), row("", "`SmcSampler`", smc)]
        rows += [row("", each.removesuffix("-sampler"), result) for each, result in peers.items()]
        dynesty = peers["dynesty"]
        if "miss" not in dynesty or is_right(dynesty):
            bounds.append(ours["evaluations"] / dynesty["evaluations"])
            shares += bounds[-1:] * ("miss" in dynesty)
        quickest += all(ours["seconds"] < result["seconds"] for result in peers.values())
        runs += nested
    print("# The evidence, beside other nested samplers\n")
    print(
        "Nine problems of `tests/science.py`, whose answers are analytic or by quadrature. Every "
        "sampler has its defaults and one core, and is told that the two angles of `kepler7` are "
        "periodic. Times are processor time, not wall time. `NestedSampler` has the median cost "
        f"and the worst misses over its seeds (`MCFRAME_EVIDENCE_SEEDS={SEEDS}`), and the others "
        "run once. A run that was stopped shows its evaluations and time then, which are lower "
        f"bounds. Each had at least {CAP} s (`MCFRAME_EVIDENCE_CAP={CAP}`), and dynesty "
        f"and nautilus had no limit on {', '.join(TO_THE_END)}. "
        f"Versions: {versions(*PEERS)}."
    )
    header = ["problem", "sampler", "evaluations", "seconds", "miss in log Z (error bar)"]
    print(table([*header, "in mode weights", "in sds", "runs warned"], rows), end="")
    covered = np.array([abs(run["miss"]) < 1.96 * run["error"] for run in runs])
    quiet = covered[[not run["warned"] for run in runs]]
    print(
        f"\n`NestedSampler` takes {statistics.geometric_mean(shares):.2f} of dynesty's evaluations "
        f"(a geometric mean) on the {len(shares)} problems that dynesty finishes and gets right, "
        f"and under {statistics.geometric_mean(bounds):.2f} with the {len(bounds) - len(shares)} "
        f"on which it is stopped. It is known to be quicker than every peer on {quickest} of "
        f"{len(PROBLEMS)}. Its 95% interval covers log Z in {covered.mean():.0%} of {len(runs)} "
        f"runs, and in {quiet.mean():.0%} of the {len(quiet)} that do not warn."
    )


if __name__ == "__main__":
    main()
