"""Uniformisation on a fixed set of states, differentiable in reverse mode.

The number of terms follows the traced rates, and JAX cannot reverse a loop of traced length. So the
series of `horner.py` has a backward pass of its own. That pass multiplies the adjoint by the
transpose of P, which is a gather along the targets of the moves instead of their sources. It needs
the partial sums in reverse order, and `rematerialisation.py` supplies them. The Poisson mean is
held constant in derivatives, since the sum does not depend on its choice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi._exact.uniformisation.horner import Step, by_move, previous_weight, product, take
from jaxepi._exact.uniformisation.rematerialisation import (
    in_reverse,
    repeat,
    repeat_with_checkpoints,
)


class Links(NamedTuple):
    """The moves within a set of states, over (move, state). A missing one points past the end."""

    sources: Any
    targets: Any


def sources_of(targets: np.ndarray) -> np.ndarray:
    """Invert each move, which is one to one. -1 marks a missing source or target."""
    moves, size = targets.shape
    sources = np.full((moves, size + 1), -1, np.int32)
    for move in range(moves):
        sources[move, targets[move]] = np.arange(size, dtype=np.int32)
    return sources[:, :size]


def links_of(targets: np.ndarray) -> Links:
    """The links of `Chain.targets`, with one more state, the last, for vectors to end in a zero."""
    size = targets.shape[1]
    padded = (
        np.pad(ids, [(0, 0), (0, 1)], constant_values=-1) for ids in (sources_of(targets), targets)
    )
    return Links(*(np.where(ids < 0, size, ids).astype(np.uint32) for ids in padded))


def last_term(mean: Any, tail: float) -> Array:
    """A k with P(Poisson(mean) > k) <= tail: Newton's method, from above, on Chernoff's bound."""
    exponent = -np.log(tail)
    k = mean + jnp.sqrt(2 * exponent * mean) + exponent
    for _ in range(3):
        slope = jnp.log(k / mean)
        k = k - (k * slope - k + mean - exponent) / slope
    return jnp.ceil(k)


class _Partial(NamedTuple):
    """The state of Horner's rule after some of the terms."""

    vector: Array
    weights: Array
    """The next term's weight and number, and the weights' sum so far. XLA runs a loop of few
    kernels much faster than one of many, so they share an array."""


def _horner(
    links: Links, chances: Array, vector: Array, mean: Array, last: Array
) -> tuple[Callable[[_Partial], _Partial], _Partial]:
    """The function that adds one term, and the state to which it is applied `last` times."""
    arrive = jax.vmap(take)(chances, links.sources)
    step = Step(1 - chances.sum(0), by_move(arrive), by_move(links.sources))

    def term(partial: _Partial) -> _Partial:
        weight, k, total = partial.weights
        weights = jnp.stack([previous_weight(weight, k, mean), k - 1, total + weight])
        return _Partial(weight * vector + product(step, partial.vector, partial.vector), weights)

    return term, _Partial(vector, jnp.stack([last / mean, last - 1.0, 1.0]))


@jax.custom_vjp
def _mixture(links: Links, chances: Array, vector: Array, mean: Array, last: Array) -> Array:
    end = repeat(*_horner(links, chances, vector, mean, last), last)
    return end.vector / end.weights[-1]


def _mixture_forward(*inputs: Any) -> tuple[Array, Any]:
    end, checkpoints = repeat_with_checkpoints(*_horner(*inputs), inputs[-1])
    return end.vector / end.weights[-1], (inputs, checkpoints, end.weights[-1])


def _mixture_backward(residuals: Any, cotangent: Array) -> tuple[Any, ...]:
    inputs, checkpoints, total = residuals
    links, chances, vector, _, last = inputs
    backward = Step(1 - chances.sum(0), by_move(chances), by_move(links.targets))

    def visit(partial: _Partial, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        adjoint, by_chances, by_vector = carry
        gains = partial.vector[None] * (take(adjoint, links.targets) - adjoint[None])
        by_vector += partial.weights[0] * adjoint
        return product(backward, adjoint, adjoint), by_chances + gains, by_vector

    start = (cotangent / total, jnp.zeros_like(chances), jnp.zeros_like(vector))
    term = _horner(*inputs)[0]
    adjoint, by_chances, by_vector = in_reverse(term, checkpoints, last, visit, start)
    return None, by_chances, by_vector + adjoint, None, None


_mixture.defvjp(_mixture_forward, _mixture_backward)


class Propagated(NamedTuple):
    vector: Array
    complete: Array
    """False if a rate was bad or `max_terms` too few; `vector` is then NaN."""


def propagate(
    links: Links,
    rates: Array,
    vector: Array,
    duration: Any,
    *,
    tail: float = 1e-18,
    jumps: Any = 0,
    max_terms: int = 10**8,
    steps: Any = None,
) -> Propagated:
    """`vector exp(Q duration)` on a finite set of states. Moves out of the set lose their mass.

    Args:
        links: From `links_of`.
        rates: Over (move, state), including the moves out of the set.
        vector: Over the states.
        duration: The time. Gradients flow to it, to `rates` and to `vector`.
        tail: The Poisson probability that may be left out, at least 1e-100.
        jumps: How many moves the rarest path of interest takes. As many terms are added, so that
            its probability has relative accuracy however short the time.
        max_terms: The limit on the work, which otherwise follows the traced rates.
        steps: If given, the result is `vector (I + Q duration)^steps` instead.
    """
    links = Links(*map(jnp.asarray, links))
    expected = jnp.pad(rates * duration, [(0, 0), (0, 1)])
    fastest = lax.stop_gradient(expected.sum(0).max())
    if steps is None:
        # With a mean this high, the weights of the added terms cannot underflow.
        scale = mean = jnp.maximum(jnp.maximum(fastest, 1.0), jumps)
        last = last_term(mean, tail) + jumps
    else:
        scale, mean, last = jnp.ones(()), jnp.asarray(jnp.inf), jnp.asarray(steps)
    complete = (last <= max_terms) & (fastest < jnp.inf)
    last = jnp.where(complete, last, 0).astype(int)
    result = _mixture(links, expected / scale, jnp.pad(vector, (0, 1)), mean, last)[:-1]
    return Propagated(result * jnp.where(complete, 1.0, jnp.nan), complete)
