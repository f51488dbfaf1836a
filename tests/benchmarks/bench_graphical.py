"""Graphical models, beside pyAgrum and a hand-written checkerboard."""

import gzip
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pyagrum as gum

import mcframe as mc
from mcframe import graphical as g
from tests.benchmarks.measure import median_times, table, timed, versions
from tests.reference import reference_file

NETWORKS = ["alarm", "hepar2", "andes", "pigs"]
DRAWS = 100_000
SIDE, SWEEPS = 256, 200


class Case:
    """One network, loaded by both libraries."""

    def __init__(self, name, path, answers):
        self.name, self.path = name, str(path)
        self.evidence, self.exact = answers["evidence"], answers["marginals"]
        self.net, self.peer = g.read(path), gum.loadBN(self.path)

    def model(self):
        """A new one each time, so that nothing worked out for one timing serves the next."""
        return self.net.given(self.evidence)

    def error(self, probability):
        return max(
            abs(probability(name, state) - exact)
            for name, states in self.exact.items()
            for state, exact in states.items()
        )

    def peer_sampler(self, kind, seconds, seed=1):
        gum.initRandom(seed)
        sampler = kind(self.peer)
        sampler.setEvidence(self.evidence)
        sampler.setEpsilon(1e-15)
        sampler.setMinEpsilonRate(1e-15)
        sampler.setMaxTime(seconds)
        return timed(sampler.makeInference)[0], sampler


def times_row(case, ours, theirs):
    mine, peer = median_times(ours, theirs, repeats=3 if case.name == "munin2" else 5)
    return [case.name, f"{1e3 * mine:.1f}", f"{1e3 * peer:.1f}", f"{mine / peer:.2f}"]


def rates_row(case, mine, peer):
    return [case.name, f"{mine:,.0f}", f"{peer:,.0f}", f"{mine / peer:,.0f}"]


def reading(case):
    return times_row(case, lambda: g.read(case.path), lambda: gum.loadBN(case.path))


def exact(case):
    def peer(threads):
        inference = gum.LazyPropagation(case.peer)
        inference.setNumberOfThreads(threads)
        inference.setEvidence(case.evidence)
        inference.makeInference()
        return [inference.posterior(node) for node in case.peer.nodes()]

    def ours():
        return g.JunctionTree(case.model()).marginals()

    best = min((gum.getNumberOfThreads(), 1), key=lambda threads: timed(peer, threads)[0])
    return times_row(case, ours, lambda: peer(best))


def ancestral(case):
    generator, few = gum.BNDatabaseGenerator(case.peer), DRAWS // 40
    mine, peer = median_times(
        lambda: case.net.draw(1, DRAWS), lambda: generator.drawSamples(few), repeats=3
    )
    return rates_row(case, DRAWS / mine, few / peer)


def weighting(case):
    def ours():
        model = case.model()
        return model.marginals(g.LikelihoodWeighting(model).run(DRAWS, rng=1))

    seconds, sampler = case.peer_sampler(gum.WeightedSampling, 1.0)
    mine = median_times(ours, repeats=3)[0]
    return rates_row(case, DRAWS / mine, sampler.nbrIterations() / seconds)


class OneSecond(mc.Diagnostic):
    """Stops a run once its second, less a tenth for counting the draws, is nearly used."""

    def __init__(self):
        self.began = time.perf_counter()

    def evaluate(self, trace):
        used = (time.perf_counter() - self.began) / 0.9
        return mc.Finding("time", used, "ok" if used > 0.85 else "fail", progress=used * 1.15)


def gibbs(case):
    def ours(seed):
        clock, model = OneSecond(), case.model()
        return model.marginals(mc.Sampler(model).run(20, until=clock, rng=seed))

    def theirs(seed):
        seconds, sampler = case.peer_sampler(gum.GibbsSampling, 1.0, seed)
        return seconds, case.error(lambda name, state: sampler.posterior(name)[{name: state}])

    def scored(seconds, found):
        return seconds, case.error(lambda name, state: found[name][state])

    runs = [(*scored(*timed(ours, seed)), *theirs(seed)) for seed in (1, 2, 3)]
    seconds, error, peer_seconds, peer_error = np.median(runs, axis=0)
    mine, peer = f"{error:.4f} ({seconds:.1f} s)", f"{peer_error:.4f} ({peer_seconds:.1f} s)"
    return [case.name, mine, peer, f"{error / peer_error:.3f}"]


def checkerboard(coupling):
    """Sweeps of one lattice, by four strided quarters and a table of probabilities."""
    rng = np.random.default_rng(0)
    quarters = 2 * rng.integers(2, size=(2, 2, SIDE // 2, SIDE // 2), dtype=np.int8) - 1
    up = 1 / (1 + np.exp(-2 * coupling * np.arange(-4, 5)))
    for _ in range(SWEEPS):
        for i, j in ((0, 0), (1, 1), (0, 1), (1, 0)):
            down, across = quarters[1 - i, j], quarters[i, 1 - j]
            near = down + np.roll(down, 1 - 2 * i, 0) + across + np.roll(across, 1 - 2 * j, 1)
            quarters[i, j] = 2 * (rng.random(near.shape) < up.take(near + 4)).view(np.int8) - 1


def ising(coupling):
    sampler = mc.Sampler(g.Ising((SIDE, SIDE), coupling), chains=1).burn_in(0)
    setup = timed(sampler.run, 1, rng=0)[0]
    mine, peer = median_times(lambda: sampler.run(SWEEPS, rng=0), lambda: checkerboard(coupling))
    each = [f"{1e3 * seconds / SWEEPS:.2f}" for seconds in (mine, peer)]
    return [coupling, f"{setup:.2f}", *each, f"{mine / peer:.2f}"]


def main():
    cases = [
        Case(
            name,
            reference_file("networks", f"{name}.bif"),
            json.loads(reference_file("networks", f"{name}.json").read_text()),
        )
        for name in NETWORKS
    ]
    print("# Graphical models\n")
    print(
        f"Beside {versions('pyagrum')} in one run. Each network but `munin2` is "
        "given its reference evidence, except for ancestral draws. Figures are medians."
    )
    times = ["network", "mcframe (ms)", "pyAgrum (ms)", "ratio"]
    rates = ["network", "mcframe (draws/s)", "pyAgrum (draws/s)", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "munin2.bif"
        path.write_bytes(gzip.decompress(reference_file("networks", "munin2.bif.gz").read_bytes()))
        every = [*cases, Case("munin2", path, {"evidence": {}, "marginals": {}})]
        print("\n## Reading a BIF file\n" + table(times, map(reading, every)))
    print(
        "## All exact marginals\n\nFrom the evidence on, beside `LazyPropagation` on one thread or "
        "on all, whichever is quicker."
    )
    print(table(times, map(exact, every)))
    print("## Ancestral draws\n" + table(rates, map(ancestral, cases)))
    print("## Likelihood weighting\n\nWith all marginals.\n" + table(rates, map(weighting, cases)))
    print(
        "## One second of Gibbs\n\nThe largest error of any marginal, and the time really taken, "
        "set-up included. These networks fit a cheap tree, so mcframe draws each as one block."
    )
    print(table(["network", "mcframe", "pyAgrum", "ratio"], map(gibbs, cases)))
    print(
        f"## A sweep of a {SIDE} × {SIDE} Ising torus\n\nOne chain. mcframe also records each "
        "sweep and its log density. At the critical coupling, where sweeps alone barely move, its "
        "time includes cluster moves."
    )
    header = ["coupling", "set-up (s)", "mcframe (ms)", "NumPy by hand (ms)", "ratio"]
    print(table(header, [ising(0.3), ising(0.44)]), end="")


if __name__ == "__main__":
    main()
