"""Independent draws of a network."""
