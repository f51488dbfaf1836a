"""Kernels for a density that can only be estimated: the default, and which others are right."""
