"""The quantile function that the binomial and Poisson samplers share.

A Poisson law is a binomial one with p = 0 at a fixed mean, so (mean, p) describes both. The long
formulas see only 32-bit arrays: one double in a CPU kernel halves the length of all its vectors.
"""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._random.normal import single_normal
from jaxepi._random.polynomial import polynomial

# Below this mean the probabilities are summed. From it on, the expansion is within 3e-6.
LARGE_MEAN = 10.0
# A smaller mean gives a count above this less often than once in 2**32 draws.
_LARGEST_SUMMED = 35
# Keeps the square root finite where the mean overflows single precision.
_LARGEST_VARIANCE = 1e38
_SOME_SMALL, _SOME_LARGE = np.int32(1), np.int32(2)

# The Cornish-Fisher expansion of the binomial law, from its cumulants with Sheppard's corrections.
# With z the normal quantile and d = 1 - 2p, entry [i][j][k] multiplies z**2j d**2k / sd**i, and
# also d where i is even and z where it is odd.
_EXPANSION = (
    ((-1 / 6,), (1 / 6,)),
    ((1 / 48, -7 / 144), (-1 / 48, 1 / 144)),
    ((-1 / 45, 1 / 405), (7 / 720, -7 / 6480), (1 / 240, -1 / 2160)),
    (
        (181 / 23040, 349 / 34560, -433 / 622080),
        (-1 / 1920, -59 / 17280, 1 / 2430),
        (-13 / 23040, -1 / 1280, 1 / 69120),
    ),
    (
        (1 / 756, -37 / 17010, 23 / 102060),
        (-493 / 48384, -2591 / 1088640, -923 / 6531840),
        (43 / 48384, 97 / 120960, -1 / 26880),
        (5 / 12096, 13 / 90720, 1 / 544320),
    ),
    (
        (-4511 / 7741440, 158167 / 116121600, 1107901 / 1045094400, 289717 / 9405849600),
        (34817 / 23224320, 266929 / 38707200, 608771 / 1045094400, 289517 / 9405849600),
        (-1283 / 23224320, -72343 / 116121600, -58283 / 348364800, -1451 / 3135283200),
        (-97 / 2580480, -2507 / 12902400, -997 / 38707200, -139 / 348364800),
    ),
)


def rarer_count(word: Array, mean: Array, p: Array | np.float32, *, skip_unused: bool) -> Array:
    """The count of the rarer outcome: successes if `p` <= 1/2 and failures otherwise.

    `mean` is that count's mean, a double of the shape of `word`, and `p` is in single precision.
    Successes rise with `word` and failures fall. A mean that is not positive gives 0.
    """
    rough_mean = mean.astype(jnp.float32)
    large, positive = rough_mean >= LARGE_MEAN, rough_mean > 0

    def expand() -> Array:
        return _distance_from_mean(*_as_rarer(word, p), rough_mean)

    def add_up(others: Array) -> Array:
        summed = _summed_count(*_as_rarer(word, p), rough_mean)
        return jnp.where(rough_mean < LARGE_MEAN, summed, others)

    if skip_unused:
        needs = jnp.where(large, _SOME_LARGE, jnp.where(positive, _SOME_SMALL, 0))
        needed = jax.lax.reduce(needs, np.int32(0), jax.lax.bitwise_or, tuple(range(needs.ndim)))
        rest = jax.lax.cond(needed & _SOME_LARGE != 0, expand, lambda: rough_mean)
        rest = jax.lax.cond(needed & _SOME_SMALL != 0, add_up, lambda others: others, rest)
    else:
        rest = add_up(expand())
    count = jnp.floor(jnp.where(large, mean, 0) + rest.astype(jnp.float64))
    return jnp.where(positive, jnp.maximum(count, 0), 0)


def _as_rarer(word: Array, p: Array | np.float32) -> tuple[Array, Array]:
    return jnp.where(p > 0.5, ~word, word), jnp.minimum(p, 1 - p)


def _distance_from_mean(word: Array, p: Array, mean: Array) -> Array:
    """The distance from a large mean to a number whose floor is the draw."""
    z = single_normal(word)
    sd = jnp.sqrt(jnp.minimum(mean * (1 - p), _LARGEST_VARIANCE))
    d = 1 - 2 * p
    z_squared, d_squared = z * z, d * d
    terms = [
        (z if order % 2 else d) * polynomial(z_squared, [polynomial(d_squared, r) for r in rows])
        for order, rows in enumerate(_EXPANSION)
    ]
    return sd * z + (0.5 + polynomial(1 / sd, terms))


def _summed_count(word: Array, p: Array, mean: Array) -> Array:
    """The draw for a small mean, from the weights P(X = k) / P(X = 0).

    Dividing by their total needs no exponential, and summing from the far end keeps the relative
    accuracy of every upper tail, P(X > 0) at a tiny mean among them.
    """
    scale = 1 / (1 - p)
    odds, growth = p * scale, (mean + p) * scale
    ratios = [mean * scale, *(growth * (1 / k) - odds for k in range(2, _LARGEST_SUMMED + 1))]
    weights = _accumulate(ratios, operator.mul)
    tails = _accumulate(weights[::-1], operator.add)[::-1]
    level = ((~word).astype(jnp.float32) + 0.5) * 2.0**-32 * (1 + tails[0])
    return _count_above(tails, level)


def _accumulate(values: list[Array], combine: Callable[[Array, Array], Array]) -> list[Array]:
    """Running totals, two at a stride, which halves the chain that the processor waits on."""
    totals = [values[0]]
    for first, second in zip(values[1::2], values[2::2], strict=True):
        totals += [combine(totals[-1], first), combine(totals[-1], combine(first, second))]
    return totals


def _count_above(falling: list[Array], level: Array) -> Array:
    """How many of the falling values exceed `level`, by bisection in each lane."""
    count = zero = jnp.zeros_like(level)
    while falling:
        middle = len(falling) // 2
        above = falling[middle] > level
        count = jnp.where(above, count + (middle + 1), count)
        halves = zip(falling[:middle], [*falling[middle + 1 :], zero], strict=False)
        falling = [jnp.where(above, later, earlier) for earlier, later in halves]
    return count
