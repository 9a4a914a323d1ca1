"""Poisson draws by inversion."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi._base.precision import require_double_precision
from jaxepi._random.quantile import rarer_count


@functools.partial(jax.jit, static_argnames="skip_unused")
def poisson(word: Array, mean: ArrayLike, *, skip_unused: bool = True) -> Array:
    """The Poisson(`mean`) quantile of 32 random bits, as a whole double.

    The distribution function is within 1e-5. The caller checks the mean: a negative or NaN one
    gives 0, and an infinite one infinity. `skip_unused` is as for `binomial`.
    """
    require_double_precision("A Poisson draw")
    word, mean = jnp.broadcast_arrays(word, jax.lax.stop_gradient(jnp.asarray(mean, float)))
    return rarer_count(word, mean, np.float32(0), skip_unused=skip_unused)
