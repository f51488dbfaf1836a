"""Sequential Monte Carlo, from the prior to the posterior."""

from mcframe.samplers.smc.sampler import SmcSampler

__all__ = ["SmcSampler"]
