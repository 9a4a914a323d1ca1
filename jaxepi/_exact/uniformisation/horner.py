"""One term of uniformisation (Jensen 1953), for both of the loops that sum the series.

Take any `mean` of at least t times the largest total rate. Then `P = I + Q t / mean` has no
negative entry, and

    v exp(Q t) = sum_k w[k] v P^k,    w[k] = exp(-mean) mean^k / k!

Nothing is subtracted, so small probabilities keep their relative accuracy. Horner's rule sums the
series from its last term down, as `partial = w[k] v + partial P`, which needs no separate vector
for the sum. The weights start at 1 for the last term and are divided by their total at the end,
because `exp(-mean)` underflows once the mean passes about 745.

The two loops stay apart because their needs conflict. `differentiable.py` needs a state that can be
checkpointed after any term. `eager.py` has no derivatives, so it can overwrite two buffers in turn,
read blocks of neighbouring states, and skip the padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi._model.events import add_up

# One kernel for all moves is fastest, but its time to compile grows faster than their number.
MOST_UNROLLED_MOVES, _MOVES_PER_ITERATION = 32, 8


class Step(NamedTuple):
    """The matrix P by column, so that a product gathers its inputs and never scatters."""

    stay: Any
    """For each state, the probability of no move."""
    arrive: Any
    """For each move and state, the probability of that move in the state that it comes from."""
    sources: Any
    """For each move and state, the state that it comes from."""


def take(vector: Array, ids: Array) -> Array:
    """`vector[ids]`, without the cost of checking the indices."""
    return vector.at[ids].get(mode="promise_in_bounds", wrap_negative_indices=False)


def by_move(rows: Any, stack: Callable[..., Any] = jnp.asarray) -> Any:
    """The rows as `sum_over_moves` reads them fastest: apart if they are few, or else stacked."""
    return stack(rows) if len(rows) > MOST_UNROLLED_MOVES else tuple(rows)


def sum_over_moves(term: Callable[..., Array], *tables: Any) -> Any:
    """The sum of `term` for each move's row of the `tables`."""
    if len(tables[0]) <= MOST_UNROLLED_MOVES:
        return add_up(term(*rows) for rows in zip(*tables, strict=True))
    zero = jnp.zeros_like(jax.eval_shape(term, *(table[0] for table in tables)))
    return lax.scan(
        lambda total, rows: (total + term(*rows), None), zero, tables, unroll=_MOVES_PER_ITERATION
    )[0]


def product(
    step: Step, vector: Array, own: Array, gather: Callable[[Array, Array], Array] = take
) -> Array:
    """The entries of `vector @ P` for the columns in `step`, where `vector` itself holds `own`."""
    arriving = sum_over_moves(lambda p, ids: p * gather(vector, ids), step.arrive, step.sources)
    return step.stay * own + arriving


def previous_weight(weight: Array, k: Array, mean: Array) -> Array:
    """The Poisson weight of term `k - 1`, from that of term `k`."""
    return weight * k / mean
