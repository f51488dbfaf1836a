"""Write a Metropolis-Hastings proposal, let the kit find its fault, and mend it."""

import numpy as np
from scipy import stats

import mcframe as mc
from mcframe.testing import check_proposal


class Scaling(mc.Proposal):
    """Multiply a positive number by a log-normal factor. Then q(x|y) / q(y|x) = y / x."""

    def propose(self, rng, x):
        log_factor = rng.standard_normal(x.shape)
        return x * np.exp(log_factor), log_factor


class Careless(Scaling):
    """The same move, taken to be symmetric."""

    def propose(self, rng, x):
        return super().propose(rng, x)[0], np.zeros(len(x))


target = stats.gamma(3)
for proposal in (Careless(), Scaling()):
    print(check_proposal(proposal, on=target, rng=0, draws=100_000))
    # Both runs pass their convergence diagnostics.
    trace = mc.Sampler(target, mc.MetropolisHastings(proposal)).run(rng=1)
    print(f"The mean is 3, and the chains give {mc.Mean().estimate(trace)}\n")
