"""Gibbs sampling by blocks."""
