"""P(X > 8) for a standard normal: by plain draws, by a chosen proposal, and with none."""

from scipy import stats

import mcframe as mc

normal, event = stats.norm(), mc.Probability(lambda x: x > 8)

plain = mc.DirectSampler(normal).run(100_000, rng=1)
print("plain draws give only a bound:", event.estimate(plain).interval)

shifted = mc.ImportanceSampler(normal, stats.norm(8)).run(100_000, rng=1)
print("a proposal centred at 8:", event.estimate(shifted))

found = mc.RareEventSampler(normal, lambda x: x, 8).run(rng=1)
print(f"no proposal, {found.evaluations:,} scores:", found.estimates["probability"])

cheap = mc.RareEventSampler(normal, lambda x: x, 8).run(max_evaluations=3000, rng=1)
print(f"within a budget, {cheap.evaluations:,} scores:", cheap.estimates["probability"])
print(f"exact: {normal.sf(8):.4g}")
