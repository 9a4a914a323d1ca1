import jax
import numpy as np
import pytest
from scipy import stats

from jaxepi._random.hypergeometric import hypergeometric, without_replacement

POINTS = 2**14
WORDS = ((np.arange(POINTS) + 0.5) * 2**32 / POINTS).astype(np.uint32)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "total, marked, taken",
    [
        (10, 3, 4),
        (10, 8, 4),
        (10, 3, 9),
        (200, 150, 170),
        (3100, 1550, 1550),
        (3300, 1650, 1650),
        (10**5, 2000, 10**4),
        (10**5, 2400, 10**4),
        (10**6, 990_000, 900_000),
        (10**7, 3, 5 * 10**6),
    ],
)
def test_draws_are_the_quantiles_of_their_bits(total, marked, taken):
    drawn = np.asarray(hypergeometric(WORDS, float(total), float(marked), float(taken)))
    levels, exact = (WORDS + 0.5) / 2**32, stats.hypergeom(total, marked, taken)
    values, position = np.unique(drawn, return_inverse=True)
    assert (exact.cdf(values - 1)[position] <= levels + 1e-5).all()
    assert (exact.cdf(values)[position] >= levels - 1e-5).all()


@pytest.mark.parametrize(
    "counts, expected",
    [((0, 0, 0), 0), ((1, 1, 1), 1), ((9, 0, 4), 0), ((9, 9, 4), 4), ((1e15, 7, 1e15), 7)],
)
def test_certain_draws(counts, expected):
    assert (np.asarray(hypergeometric(WORDS, *map(float, counts))) == expected).all()


@pytest.mark.slow
def test_a_loop_of_known_length_gives_the_same_draws():
    total = np.geomspace(10, 1e6, POINTS).round()
    inputs = np.random.default_rng(0).permutation(WORDS), total, total // 3, total // 5
    np.testing.assert_array_equal(
        hypergeometric(*inputs), hypergeometric(*inputs, skip_unused=False)
    )


def test_several_groups_give_all_that_is_wanted_or_all_there_is():
    rng = np.random.default_rng(0)
    counts, taken = rng.integers(0, 9, (4, 500)) * 1.0, rng.integers(0, 30, 500) * 1.0
    words = rng.integers(0, 2**32, counts.shape, np.uint32)
    drawn = np.asarray(without_replacement(words, counts, taken))
    assert ((drawn >= 0) & (drawn <= counts)).all()
    np.testing.assert_array_equal(drawn.sum(0), np.minimum(taken, counts.sum(0)))
