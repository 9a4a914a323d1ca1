"""`v -> v exp(Q t)` by uniformisation (Jensen 1953), differentiable in reverse mode.

With `P = I + Q t / mean`, the result is the Poisson(`mean`) mixture of `v P^k`. Nothing is
subtracted, so small probabilities keep their relative accuracy. The mixture is summed by Horner's
rule from the last term down, and its weights follow from `w[k - 1] = w[k] k / mean`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi._model.events import add_up

# Reverse mode keeps this many vectors at each of three levels of checkpoints.
_CHECKPOINTS = (16, 32, 64)


class Links(NamedTuple):
    """The moves within a set of states, over (move, state). A missing one points past the end."""

    sources: Any
    targets: Any


class Step(NamedTuple):
    """The matrix P, by column: what stays in each state, and what arrives by each move."""

    stay: Any
    arrive: Any
    sources: Any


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


def take(vector: Array, ids: Array) -> Array:
    return vector.at[ids].get(mode="promise_in_bounds", wrap_negative_indices=False)


def product(step: Step, vector: Array) -> Array:
    """`vector @ P`."""
    arriving = (step.arrive[m] * take(vector, step.sources[m]) for m in range(len(step.arrive)))
    return step.stay * vector + add_up(arriving)


def last_term(mean: Any, tail: float) -> Array:
    """A k with P(Poisson(mean) > k) <= tail: Newton's method, from above, on Chernoff's bound."""
    exponent = -np.log(tail)
    k = mean + jnp.sqrt(2 * exponent * mean) + exponent
    for _ in range(3):
        slope = jnp.log(k / mean)
        k = k - (k * slope - k + mean - exponent) / slope
    return jnp.ceil(k)


def _horner(step: Step, vector: Array, mean: Array, last: Array) -> tuple[Array, Array]:
    def term(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        partial, weight, total = carry
        weight = weight * (last - done) / mean
        return weight * vector + product(step, partial), weight, total + weight

    partial, _, total = lax.fori_loop(0, last, term, (vector, jnp.ones(()), jnp.ones(())))
    return partial / total, total


def _step(links: Links, chances: Array) -> Step:
    arrive = tuple(take(chances[m], links.sources[m]) for m in range(len(chances)))
    return Step(1 - chances.sum(0), arrive, tuple(links.sources))


@jax.custom_vjp
def _mixture(links: Links, chances: Array, vector: Array, mean: Array, last: Array) -> Array:
    return _horner(_step(links, chances), vector, mean, last)[0]


def _mixture_forward(*inputs: Any) -> tuple[Array, Any]:
    links, chances, *others = inputs
    result, total = _horner(_step(links, chances), *others)
    return result, (inputs, total)


def _in_reverse(
    advance: Callable[..., Array],
    visit: Callable[..., Any],
    levels: tuple[int, ...],
    vector: Array,
    count: Array,
    carry: Any,
) -> Any:
    """Visit the first `count` iterates of `advance`, last first, recomputing from checkpoints."""
    room, *finer = levels

    def skip(vector: Array, steps: Array) -> Array:
        return lax.fori_loop(0, steps, lambda _, vector: advance(vector), vector)

    if not finer:
        blocks = -(-count // room)

        def block(done: Array, carry: Any) -> Any:
            first = (blocks - 1 - done) * room
            held = jnp.minimum(room, count - first)
            saved = _record(advance, skip(vector, first), held, room)
            return lax.fori_loop(0, held, lambda i, c: visit(saved[held - 1 - i], c), carry)

        return lax.fori_loop(0, blocks, block, carry)
    stride = jnp.maximum(-(-count // room), int(np.prod(finer)))
    parts = -(-count // stride)
    saved = _record(lambda vector: skip(vector, stride), vector, parts, room)

    def part(done: Array, carry: Any) -> Any:
        index = parts - 1 - done
        length = jnp.minimum(stride, count - index * stride)
        return _in_reverse(advance, visit, tuple(finer), saved[index], length, carry)

    return lax.fori_loop(0, parts, part, carry)


def _record(advance: Callable[..., Array], vector: Array, count: Array, room: int) -> Array:
    def save(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following = advance(carry[0])
        return following, carry[1].at[index].set(following)

    return lax.fori_loop(1, count, save, (vector, jnp.tile(vector, (room, 1))))[1]


def _mixture_backward(residuals: Any, cotangent: Array) -> tuple[Any, ...]:
    (links, chances, vector, mean, last), total = residuals
    forward, cotangent = _step(links, chances), cotangent / total
    backward = Step(forward.stay, tuple(chances), tuple(links.targets))

    def visit(iterate: Array, carry: Any) -> Any:
        adjoint, gradient, weight, k = carry
        gains = (take(adjoint, targets) - adjoint for targets in backward.sources)
        gradient = tuple(old + iterate * gain for old, gain in zip(gradient, gains, strict=True))
        weight = weight * k / mean
        return weight * cotangent + product(backward, adjoint), gradient, weight, k - 1

    start = (cotangent, tuple(jnp.zeros_like(chances)), jnp.ones(()), last)
    advance = functools.partial(product, forward)
    adjoint, gradient, _, _ = _in_reverse(advance, visit, _CHECKPOINTS, vector, last, start)
    return None, jnp.stack(gradient), adjoint, None, None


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
