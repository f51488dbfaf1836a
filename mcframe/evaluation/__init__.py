"""Calling a user's function: batches, results, probes, checks and counts, and the views of it."""
