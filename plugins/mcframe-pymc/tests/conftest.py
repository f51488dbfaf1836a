import jax
import pytensor
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These models are small, so optimizing their code costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    with pytensor.config.change_flags(cxx=""):
        yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimized(_compile_quickly):
    """Compile as a user's run does. Only then does XLA round one number in two ways."""
    jax.config.update("jax_disable_most_optimizations", False)
