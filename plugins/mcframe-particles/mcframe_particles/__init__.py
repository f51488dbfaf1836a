"""State-space models: a bootstrap particle filter, and the posterior of their parameters."""

from mcframe_particles.filtered import Filtered
from mcframe_particles.particle_filter import ParticleFilter

__all__ = ["Filtered", "ParticleFilter"]
