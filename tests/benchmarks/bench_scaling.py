"""How the default sampler's time grows with dimension and with draws."""

import statistics

import mcframe as mc
from tests.benchmarks.measure import median_times, table, timed
from tests.hard_targets import Skewed, SkewedWithGradient


def to_convergence(target):
    runs = [timed(mc.Sampler(target).run, rng=seed) for seed in range(3)]
    seconds, trace = sorted(runs, key=lambda run: run[0])[1]
    kernel = "Hamiltonian" if "step_size" in trace.info else "Crank-Nicolson"
    return f"{seconds:.2f} ({kernel})"


def main():
    print("# Growth with dimension and with draws\n")
    print(
        "Seconds for a bare `run()` on a skewed target with scales from 0.1 to 10, and the "
        "kernel that"
    )
    print("it chose; the median of 3 seeds.")
    rows = [
        [
            f"{d:,}",
            to_convergence(SkewedWithGradient(d)),
            to_convergence(Skewed(d)) if d <= 100 else "not run",
        ]
        for d in (10, 100, 1000)
    ]
    print(table(["dimension", "with a gradient", "without"], rows))
    sampler, counts = mc.Sampler(Skewed(10)), (2000, 4000, 8000, 16_000, 32_000)
    times = median_times(*(lambda n=n: sampler.run(n, rng=0) for n in counts), repeats=3)
    slope, start = statistics.linear_regression(counts, times)
    print(
        "Time is linear in the draws. In 10 dimensions with no gradient, beside the best "
        "straight line:"
    )
    rows = [
        [f"{n:,}", f"{t:.2f}", f"{start + slope * n:.2f}"]
        for n, t in zip(counts, times, strict=True)
    ]
    print(table(["draws in each of 64 chains", "seconds", "line"], rows))


if __name__ == "__main__":
    main()
