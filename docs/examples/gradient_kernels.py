"""What a gradient buys: three kernels on a logistic regression with 30 coefficients."""

import numpy as np
from scipy.special import expit

import mcframe as mc

rng = np.random.default_rng(0)
X = rng.standard_normal((50, 30)) / np.sqrt(30)
Y = rng.random(50) < expit(X @ rng.standard_normal(30))


class Logistic(mc.Target):
    """Each coefficient has a standard normal prior."""

    space = mc.Real(30)

    def log_density(self, beta):
        logits = beta @ X.T
        return logits @ Y - np.log1p(np.exp(logits)).sum(axis=1) - 0.5 * (beta**2).sum(axis=1)

    def gradient(self, beta):
        return (Y - expit(beta @ X.T)) @ X - beta


for kernel in (mc.MetropolisHastings(mc.RandomWalk()), mc.Langevin(), mc.Hamiltonian()):
    trace = mc.Sampler(Logistic(), kernel).run(until=mc.Ess(400), rng=1)
    cost = trace.evaluations + trace.info.get("gradients", 0)
    each = cost / mc.Ess().evaluate(trace).value
    print(f"{trace.info['kernel']}: x[0] is {mc.Mean('x[0]').estimate(trace)}")
    print(f"  {each:,.0f} densities and gradients for each effective draw, burn-in included")
print(mc.Divergences().evaluate(trace))
