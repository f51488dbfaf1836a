"""Ready-made targets."""
