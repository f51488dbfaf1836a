"""Invertible maps, learned in burn-in, under which a target is nearer a standard normal."""
