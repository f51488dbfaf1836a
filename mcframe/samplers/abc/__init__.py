"""Approximate Bayesian computation: inference from a simulator, with no likelihood."""

from mcframe.samplers.abc.rejection import AbcRejection
from mcframe.samplers.abc.smc import AbcSmc

__all__ = ["AbcRejection", "AbcSmc"]
