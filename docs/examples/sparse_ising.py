"""Belief propagation beside Gibbs, for an Ising model on a sparse random graph.

Such a graph has few short loops, so belief propagation is nearly exact, though no junction tree of
it would fit in memory. Mean field ignores each spin's echo in its neighbours, and does worse.
"""

import numpy as np

import mcframe as mc
from mcframe import graphical as g

rng = np.random.default_rng(1)
spins = 500
pairs = np.column_stack(np.triu_indices(spins, 1))
edges = rng.choice(pairs, 3 * spins // 2, replace=False)  # three neighbours each, on average
model = g.Ising(
    spins,
    coupling=rng.choice([-0.35, 0.35], len(edges)),
    field=rng.normal(0, 0.3, spins),
    edges=edges,
)


def chance_of_up(marginals):
    return np.array([states[+1] for states in marginals.values()])


# With couplings this weak, one spin at a time is enough.
trace = mc.Sampler(model, g.Gibbs(max_entries=0)).burn_in(50).run(200, rng=rng)
gibbs = mc.Probability(lambda x: x > 0).estimate(trace)
print(f"Gibbs: the error bar of a marginal is about {np.sqrt(np.mean(gibbs.error**2)):.4f}")

beliefs, field = g.BeliefPropagation(model), g.MeanField(model, starts=1)
for name, method in [("Belief propagation", beliefs), ("Mean field", field)]:
    gap = np.sqrt(np.mean((chance_of_up(method.marginals()) - gibbs.value) ** 2))
    print(f"{name}: {gap:.4f} from Gibbs; converged: {method.converged}")
print(f"log Z: about {beliefs.log_normalizer:.2f} (Bethe), and at least {field.lower_bound:.2f}")
