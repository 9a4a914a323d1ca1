import jax
import numpy as np
import pytest

from jaxepi._base.compilation import tuned_jit
from jaxepi._random.hazard import leaving_probability

pytestmark = pytest.mark.usefixtures("x64")
leave = tuned_jit(leaving_probability)


def test_leaving_and_staying_are_both_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e3, 10_000), np.linspace(0, 45, 100_000)])
    chance = np.asarray(leave(x))
    assert chance.max() == 1
    np.testing.assert_allclose(chance, -np.expm1(-x), rtol=1e-10)
    np.testing.assert_allclose(1 - chance, np.exp(-x), rtol=1e-10, atol=3e-16)


def test_edges():
    np.testing.assert_array_equal(leave(np.array([0, -0.0, np.inf, np.nan])), [0, 0, 1, np.nan])


def test_gradient():
    x = np.array([0, 1e-9, 0.3, 0.4, 5])
    np.testing.assert_allclose(tuned_jit(jax.vmap(jax.grad(leaving_probability)))(x), np.exp(-x))
