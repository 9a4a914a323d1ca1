import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """Nearly every test here compiles a model of its own, and then runs it for milliseconds."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
