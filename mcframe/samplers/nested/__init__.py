"""Importance nested sampling."""

from mcframe.samplers.nested.sampler import NestedSampler

__all__ = ["NestedSampler"]
