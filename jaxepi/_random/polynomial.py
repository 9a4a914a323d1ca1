"""Polynomials as plain multiplications and additions, which XLA fuses with their neighbours."""

from collections.abc import Sequence

from jax import Array


def polynomial(x: Array | float, coefficients: Sequence[Array | float]) -> Array | float:
    """The sum of `coefficients[k] * x**k`. Unlike in `jnp.polyval`, each may be an array."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
