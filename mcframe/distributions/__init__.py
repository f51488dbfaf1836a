"""Ready-made distributions."""
