import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These models are small, so optimizing their code costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
