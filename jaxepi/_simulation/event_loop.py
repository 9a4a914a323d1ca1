"""The loop over a block of events, with the random bits of each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._random.streams import Words, threefry
from jaxepi._simulation.method import Lanes, Leg


def scan_block(
    leg: Leg, lanes: Lanes, attempt: Callable[[Any, Words, Array], tuple[Any, Any]], carry: Any
) -> tuple[Any, Any]:
    """Scan `attempt(carry, bits, is_first)` over each lane's next `leg.block` step numbers."""
    ahead = np.arange(leg.block, dtype=np.uint32)
    if leg.tuning.fused:
        # Drawn inside the steps, the bits stay in registers.
        def draw_and_attempt(carry: Any, offset: Array) -> tuple[Any, Any]:
            return attempt(carry, threefry(lanes.key, lanes.steps + offset, 0), offset == 0)

        return jax.lax.scan(draw_and_attempt, carry, jnp.asarray(ahead), unroll=True)

    # On the CPU they are drawn ahead, and into one array, since each array costs a pass.
    key = Words(*(word[None] for word in lanes.key))
    high, low = (
        word.astype(jnp.uint64) for word in threefry(key, lanes.steps[None] + ahead[:, None], 0)
    )

    def unpack_and_attempt(carry: Any, drawn: tuple[Array, Array]) -> tuple[Any, Any]:
        bits, is_first = drawn
        words = Words((bits >> np.uint64(32)).astype(jnp.uint32), bits.astype(jnp.uint32))
        return attempt(carry, words, is_first)

    return jax.lax.scan(unpack_and_attempt, carry, ((high << np.uint64(32)) | low, ahead == 0))
