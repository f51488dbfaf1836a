"""Exact answers by variable elimination."""
