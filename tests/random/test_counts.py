"""The binomial and Poisson samplers, whose laws are read off exactly by bisecting on the word."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi._base.compilation import tuned_jit
from jaxepi._base.errors import ModelError
from jaxepi._random.binomial import binomial
from jaxepi._random.poisson import poisson
from jaxepi._random.quantile import LARGE_MEAN

pytestmark = pytest.mark.usefixtures("x64")

WORDS = 2**32
BLOCK = 4096
SEAM = LARGE_MEAN * np.array([0.9, 0.99, 1 - 1e-7, 1 - 1e-9, 1, 1 + 1e-7, 1.01, 1.05, 1.1, 1.2])
MEANS = np.concatenate([np.geomspace(1e-9, 1e10, 58), np.arange(0.5, 30), SEAM])
SPREAD_WORDS = np.concatenate([[0], np.arange(1, BLOCK - 1) * 1_048_573, [WORDS - 1]])


def in_blocks(sampler):
    """`sampler` for NumPy arrays of any shape, compiled only once."""
    compiled = tuned_jit(sampler)

    def draw(word, *parameters):
        arrays = np.broadcast_arrays(np.asarray(word, np.uint32), *map(np.float64, parameters))
        size = arrays[0].size
        padded = [np.resize(array, (-(-size // BLOCK), BLOCK)) for array in arrays]
        draws = np.concatenate([compiled(*block) for block in zip(*padded, strict=True)])
        return draws[:size].reshape(arrays[0].shape)

    return draw


draw_binomial, draw_poisson = in_blocks(binomial), in_blocks(poisson)


def implied_cdf(draw, count, *parameters):
    """The share of all words whose draw is at most `count`."""
    below = np.zeros(np.broadcast(count, *parameters).shape, np.int64)
    for bit in reversed(range(32)):
        below += (draw(below + 2**bit - 1, *parameters) <= count) * 2**bit
    return (below + (draw(below, *parameters) <= count)) / WORDS


def counts_around(mean, variance):
    """Every count within six deviations of a narrow law, and 49 across a wide one."""
    stride = np.maximum(1, np.sqrt(variance) / 4)
    return np.floor(mean[:, None] + stride[:, None] * np.arange(-24, 25))


def binomial_grid():
    sizes = [1, 2, 3, 5, 10, 19, 20, 21, 22, 25, 30, 35, 36, 50, 100, 1e3, 1e5, 6.7e7, 8e9, 1e10]
    chances = [1e-12, 1e-8, 1e-6, 1e-3, 0.01, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5 - 2e-8, 0.5]
    pairs = [*itertools.product(sizes, chances)]
    pairs += [(n, mean / n) for n in sizes for mean in [0.1, 1, 3, 6, *SEAM, 15, 30] if mean < n]
    n, p = np.array(pairs).T
    return np.tile(n, 2), np.concatenate([p, 1 - p])


def binomial_error(draw):
    n, p = binomial_grid()
    count = counts_around(n * p, n * p * (1 - p))
    n, p = n[:, None], p[:, None]
    return np.abs(implied_cdf(draw, count, n, p) - stats.binom.cdf(count, n, p)).max()


def poisson_error(draw):
    count, mean = counts_around(MEANS, MEANS), MEANS[:, None]
    return np.abs(implied_cdf(draw, count, mean) - stats.poisson.cdf(count, mean)).max()


def test_binomial_distribution_function():
    assert binomial_error(draw_binomial) < 1e-5


def test_poisson_distribution_function():
    assert poisson_error(draw_poisson) < 1e-5


def test_a_mean_rounded_to_single_precision_is_caught():
    assert poisson_error(lambda word, mean: draw_poisson(word, np.float32(mean))) > 1e-4


@pytest.mark.parametrize("chance", [1e-8, 3e-8, 1e-7, 1e-6, 1e-4])
def test_rare_events_keep_their_probability(chance):
    n = np.array([1, 2, 7, 1000, 1e6])
    any_event = -np.expm1(n * np.log1p(-chance / n))
    some = 1 - implied_cdf(draw_binomial, 0, n, chance / n)
    not_all = implied_cdf(draw_binomial, n - 1, n, 1 - chance / n)
    np.testing.assert_allclose(some, any_event, rtol=0.03)
    np.testing.assert_allclose(not_all, any_event, rtol=0.03)
    np.testing.assert_allclose(1 - implied_cdf(draw_poisson, 0, chance), chance, rtol=0.03)


def test_far_poisson_tails_keep_their_probability():
    mean = MEANS[(MEANS > 1e-8) & (MEANS < 1e5)]
    count = stats.poisson.isf(1e-8, mean) - 1
    upper = 1 - implied_cdf(draw_poisson, count, mean)
    np.testing.assert_allclose(upper, stats.poisson.sf(count, mean), rtol=0.05)
    count = np.maximum(stats.poisson.ppf(1e-8, mean), 1)
    lower = implied_cdf(draw_poisson, count, mean)
    np.testing.assert_allclose(lower, stats.poisson.cdf(count, mean), rtol=0.05)


def test_certain_outcomes_are_exact():
    n = np.array([[0], [1], [17], [1e10], [1e15]])
    for p in (0.0, -0.0, 1.0):
        assert (draw_binomial(SPREAD_WORDS, n, p) == n * p).all()
        assert (draw_poisson(SPREAD_WORDS, 0 * p) == 0).all()
    assert (draw_binomial(SPREAD_WORDS, 0, np.array([[1e-9], [0.3], [0.5], [0.9]])) == 0).all()


def test_draws_are_whole_in_range_and_rise_with_the_word():
    ends = 2 ** np.arange(21)
    words = np.sort(np.concatenate([SPREAD_WORDS[::16], ends - 1, WORDS - ends]))
    n, p = (column[:, None] for column in binomial_grid())
    for draws, most in (draw_binomial(words, n, p), n), (draw_poisson(words, MEANS[:, None]), 2e10):
        assert ((draws == np.floor(draws)) & (draws >= 0) & (draws <= most)).all()
        assert (np.diff(draws) >= 0).all()


@pytest.mark.parametrize("mean", [1e8, 1e10, 1e15])
def test_huge_means_have_the_right_moments(mean):
    words = (np.arange(2**16) + 0.5) * 2**16
    poissons, binomials = draw_poisson(words, mean), draw_binomial(words, 4 * mean, 0.25)
    for draws, variance in (poissons, mean), (binomials, 0.75 * mean):
        scores = (draws - mean) / np.sqrt(variance)
        assert abs(scores.mean()) < 1e-5
        assert abs(scores.var() - 1) < 1e-4


def test_half_of_the_draws_are_odd():
    words = np.random.default_rng(0).integers(WORDS, size=2**20)
    for draws in draw_poisson(words, 1e8), draw_binomial(words, 1e10, 0.01):
        assert stats.binomtest(int((draws % 2).sum()), words.size).pvalue > 1e-9


def test_invalid_input_gives_the_stated_draws():
    for bad in (np.nan, -1.0, -np.inf):
        assert (draw_poisson(SPREAD_WORDS, bad) == 0).all()
        assert (draw_binomial(SPREAD_WORDS, 50, bad) == 0).all()
    for bad in (1.5, np.inf):
        assert (draw_binomial(SPREAD_WORDS, 50, bad) == 50).all()
    assert (draw_poisson(SPREAD_WORDS, np.inf) == np.inf).all()
    assert np.isnan(draw_binomial(SPREAD_WORDS, np.nan, 0.3)).all()


@pytest.fixture(scope="module")
def mixed_lanes():
    """Means so large that the last bit of any rounding shows, beside small and zero ones."""
    generator = np.random.default_rng(0)
    word = generator.integers(WORDS, size=BLOCK, dtype=np.uint32)
    return word, generator.choice([0, 5, 30, 1e3, 1e15], BLOCK), generator.random(BLOCK)


def test_a_draw_does_not_depend_on_the_other_lanes(mixed_lanes):
    word, n, p = mixed_lanes
    together = draw_binomial(word, n, p)
    for size in np.unique(n):
        alike = n == size
        assert (draw_binomial(word[alike], size, p[alike]) == together[alike]).all()


@pytest.mark.parametrize("shape", [(1,), (3, 37)])
def test_a_draw_does_not_depend_on_the_shape(mixed_lanes, shape):
    word, n, p = (np.resize(array, (999 // np.prod(shape), *shape)) for array in mixed_lanes)
    compiled = tuned_jit(binomial)
    draws = [compiled(*block) for block in zip(word, n, p, strict=True)]
    assert (np.array(draws) == draw_binomial(word, n, p)).all()


def test_without_skipping_the_draws_are_the_same_and_nothing_branches(mixed_lanes):
    word, n, p = mixed_lanes
    fused = functools.partial(binomial, skip_unused=False)
    assert (in_blocks(fused)(word, n, p) == draw_binomial(word, n, p)).all()
    assert "cond[" in str(jax.make_jaxpr(binomial)(word, n, p))
    assert "cond[" not in str(jax.make_jaxpr(fused)(word, n, p))


def test_the_gradient_of_a_draw_is_zero_even_at_mean_zero():
    assert jax.grad(lambda mean: poisson(jnp.uint32(7), mean))(0.0) == 0


def test_single_precision_is_refused():
    with jax.enable_x64(False):
        with pytest.raises(ModelError, match="double precision"):
            binomial(jnp.uint32(7), 5, 0.5)
        with pytest.raises(ModelError, match="double precision"):
            poisson(jnp.uint32(7), 5)
