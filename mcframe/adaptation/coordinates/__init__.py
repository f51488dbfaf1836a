"""Learning coordinates in which a target is nearly a standard normal."""
