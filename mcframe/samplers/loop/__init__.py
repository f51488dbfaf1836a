"""The run loop that every sampler shares."""
