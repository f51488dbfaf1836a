"""What the conformance kit catches, how often it cries wolf, and how long it takes.

With MCFRAME_FULL=1 every check gets its default draws, which takes about ten minutes.
"""

import os
from collections import defaultdict

from scipy import stats

import mcframe as mc
from mcframe.testing import check_distribution, check_estimator, check_kernel, check_proposal
from tests.benchmarks.measure import table, timed
from tests.testing.faults import FAULTS, GAMMA, NORMAL_3D, Scaling, draws_for

FULL = os.environ.get("MCFRAME_FULL") == "1"
SEEDS = 1000
SWEEP_DRAWS = None if FULL else 20_000


def verdicts():
    rows = []
    for name, fault in FAULTS.items():
        draws = None if FULL else draws_for(name)
        broken, mended = (fault.check(each, rng=1, draws=draws) for each in (True, False))
        rows.append((name, broken.failed or "MISSED", "passed" if mended else "FALSE ALARM"))
    return rows


def false_alarms():
    return sum(
        not check_proposal(Scaling(), on=GAMMA, rng=seed, draws=SWEEP_DRAWS)
        for seed in range(SEEDS)
    )


def times():
    checks = {
        "a log-normal walk, on gamma(3)": lambda: check_proposal(Scaling(), GAMMA, rng=1),
        "RandomWalk, on a 3-D normal": lambda: check_proposal("random-walk", NORMAL_3D, rng=1),
        "IntegerWalk, on poisson(4)": lambda: check_proposal(
            "integer-walk", stats.poisson(4), rng=1
        ),
        "Slice, on a 3-D normal": lambda: check_kernel("slice", NORMAL_3D, rng=1),
        "Stretch, on a 3-D normal": lambda: check_kernel("stretch", NORMAL_3D, rng=1),
        "Hamiltonian, on a 3-D normal": lambda: check_kernel("hamiltonian", NORMAL_3D, rng=1),
        "ParallelTempering, on gamma(3)": lambda: check_kernel("parallel-tempering", GAMMA, rng=1),
        "the estimator Mean": lambda: check_estimator(mc.Mean(), truth=3, rng=1),
        "the distribution gamma(3)": lambda: check_distribution(GAMMA, rng=1),
    }
    return [(name, *timed(check)) for name, check in checks.items()]


def main():
    rows, alarms, timings = verdicts(), false_alarms(), times()
    right = sum(found != "MISSED" and twin == "passed" for _, found, twin in rows)
    print("# The conformance kit\n")
    print(
        "Each broken component is checked beside its mended twin. False alarms are counted on a "
        f"right log-normal walk on gamma(3), with seeds 0 to {SEEDS - 1}."
    )
    if not FULL:
        print(
            f"\nTo fit a minute, each of those seeds takes {SWEEP_DRAWS:,} steps in place of the "
            "default 2,000,000, and most faults get at most 200,000. The thresholds "
            "are the same at any size. Set `MCFRAME_FULL=1` to use the defaults throughout."
        )
    print(
        f"\nFaults caught, with the twin passed: {right} of {len(rows)}. "
        f"False alarms in {SEEDS:,} seeds: {alarms}.\n"
    )
    print("## Default checks on one target")
    seen = [(name, f"{s:.2f}", "passed" if report else "FAILED") for name, s, report in timings]
    print(table(["check", "seconds", "verdict"], seen))
    print("## Faults")
    by_property = defaultdict(list)
    for fault, found, twin in rows:
        by_property[found].append(fault if twin == "passed" else f"{fault} (twin: {twin})")
    grouped = [(found, "; ".join(faults)) for found, faults in by_property.items()]
    print(table(["property that failed", "faults"], grouped))


if __name__ == "__main__":
    main()
