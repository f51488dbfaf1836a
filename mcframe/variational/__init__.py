"""Variational Bayes: a Gaussian fitted to a target, with a measure of how far to trust it."""

from mcframe.variational.approximation import Approximation
from mcframe.variational.fitting import fit

__all__ = ["Approximation", "fit"]
