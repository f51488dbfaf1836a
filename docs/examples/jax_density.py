"""Write the density of one point with JAX. It is batched, compiled and differentiated for you."""

import jax.numpy as jnp
import numpy as np

import mcframe as mc

y = np.array([2.1, 1.4, 3.0, 2.6, 1.9, 2.4, 1.7, 2.2])  # NumPy keeps the data in double precision


def log_density(p):
    return -(len(y) + 1) * jnp.log(p["sigma"]) - 0.5 * jnp.sum(((y - p["mu"]) / p["sigma"]) ** 2)


target = mc.JaxDensity(log_density, mc.Named(mu=mc.Real(), sigma=mc.Positive()))
print(mc.summary(mc.Sampler(target).run(rng=1)))
