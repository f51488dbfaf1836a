"""The kernels for a sampler that is given none."""
