"""What `JaxDensity` is made of. These modules import JAX, so they are loaded only when needed."""
