"""Mixtures of Student-t and Gaussian distributions, and their fit to draws."""
