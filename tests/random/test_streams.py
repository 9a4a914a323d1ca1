import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxepi._random.streams import (
    Words,
    exponential,
    key_words,
    run_key,
    seed_words,
    threefry,
    uniform,
)

pytestmark = pytest.mark.usefixtures("x64")
LAST = 2**32 - 1


@pytest.mark.parametrize("key", [(0, 0), (LAST, LAST), (0x13198A2E, 0x03707344)])
def test_threefry_gives_the_bits_of_jax(key):
    key = jnp.array(key, jnp.uint32)
    counters = np.random.default_rng(0).integers(2**32, size=(2, 100), dtype=np.uint32)
    counters[:, :4] = [[0, 0, LAST, LAST], [0, LAST, 0, LAST]]
    np.testing.assert_array_equal(threefry(Words(*key), *counters), threefry_2x32(key, counters))


@pytest.mark.parametrize("seed", [0, 1, LAST, 2**32, 2**63 - 1])
def test_a_seed_and_its_jax_key_give_the_same_words(seed):
    key = jax.random.key(seed)
    np.testing.assert_array_equal(seed_words(seed), jax.random.key_data(key))
    np.testing.assert_array_equal(seed_words(seed), key_words(key))


def test_keys_of_another_generator_give_distinct_words():
    first, second = (np.array(key_words(jax.random.key(seed, impl="rbg"))) for seed in (1, 2))
    assert first.shape == (2,)
    assert (first != second).all()


def test_run_keys_use_all_64_bits_of_the_run_number():
    runs = np.arange(100) * (2**31 + 1)
    halves = np.array(np.divmod(runs, 2**32), np.uint32)
    expected = threefry_2x32(jnp.array(seed_words(5)), halves)
    np.testing.assert_array_equal(run_key(seed_words(5), jnp.asarray(runs)), expected)


def test_uniform_is_the_midpoint_of_one_of_2_to_the_52_cells():
    first, second = np.array([[0, LAST, 1, 0, 12345], [0, LAST, 0, 1, 2**31]], np.uint32)
    cell = second * 2.0**20 + first % 2**20
    draws = np.asarray(uniform(Words(jnp.asarray(first), jnp.asarray(second))))
    np.testing.assert_array_equal(draws, (cell + 0.5) / 2**52)
    assert 0 < draws.min() < draws.max() < 1


def test_exponential_is_positive_finite_and_accurate():
    ends = np.arange(1000)
    words = np.concatenate([ends, np.arange(0, LAST, 4099), LAST - ends]).astype(np.uint32)
    draws = np.asarray(jax.jit(exponential)(words))
    assert ((draws > 0) & np.isfinite(draws)).all()
    np.testing.assert_allclose(np.exp(-draws), (words + 0.5) / 2**32, rtol=0, atol=2e-7)
