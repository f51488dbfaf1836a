"""The PMMH of `particles` on the benchmark's model. It runs in an environment without mcframe.

It reads its settings as JSON from standard input, and prints its time and its chain as JSON.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models

NAMES = "rho", "log_q", "log_r"


class Model(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(loc=self.rho * xp, scale=np.exp(self.log_q))

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x, scale=np.exp(self.log_r))


def chain(settings, steps):
    laws = distributions.Uniform(-1, 1), *(distributions.Normal(-0.5, 0.5) for _ in range(2))
    prior = distributions.StructDist(dict(zip(NAMES, laws, strict=True)))
    start = np.zeros(1, prior.dtype)
    for name, value in zip(NAMES, settings["mean"], strict=True):
        start[name] = value
    order = [NAMES.index(name) for name in start.dtype.names]
    sampler = mcmc.PMMH(
        ssm_cls=Model,
        prior=prior,
        data=np.array(settings["data"]),
        Nx=settings["particles"],
        niter=steps,
        theta0=start,
        adaptive=False,
        rw_cov=2.38**2 / len(NAMES) * np.array(settings["covariance"])[np.ix_(order, order)],
    )
    sampler.run()
    return [sampler.chain.theta[name].tolist() for name in NAMES]


def main():
    settings = json.load(sys.stdin)
    np.random.seed(settings["seed"])  # noqa: NPY002 (it has no other generator)
    chain(settings, 3)  # Numba compiles its resampling here.
    began = time.process_time()
    draws = chain(settings, settings["steps"])
    json.dump({"seconds": time.process_time() - began, "draws": draws}, sys.stdout)


if __name__ == "__main__":
    main()
