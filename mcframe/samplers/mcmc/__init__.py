"""Markov chain Monte Carlo: burn-in, annealing and the kept draws."""
