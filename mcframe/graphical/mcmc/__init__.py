"""Gibbs sampling of a network."""
