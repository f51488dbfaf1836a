"""Markov chains on finitely many states, solved exactly."""

from mcframe.finite.chain import MarkovChain

__all__ = ["MarkovChain"]
