"""Proposals for Metropolis-Hastings."""
