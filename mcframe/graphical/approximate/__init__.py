"""Belief propagation and mean field."""
