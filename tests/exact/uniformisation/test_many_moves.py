"""Chains with so many kinds of move that their kernels loop over them."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxepi as je
from jaxepi._exact.uniformisation import eager, horner

pytestmark = pytest.mark.slow


def travellers(pace):
    """Two people among seven patches, and the generator of each."""
    matrix = np.random.default_rng(0).random((7, 7))
    model = je.Model(
        {"travel": "I -> I[patch]"},
        lambda x, p, t: [p.k * pace(t) * x.I[:, None] * matrix],
        strata={"patch": range(7)},
    )
    assert matrix.size - len(matrix) > horner.MOST_UNROLLED_MOVES
    return (model, {"k": 0.5}, {"I": 2 * np.eye(7)[0]}), matrix - np.diag(matrix.sum(1))


@pytest.mark.parametrize("pace", [lambda t: 1, lambda t: 2 * t], ids=["constant", "varying"])
def test_many_kinds_of_move(pace, monkeypatch):
    monkeypatch.setattr(eager, "_DENSE_STATES", 0)
    problem, generator = travellers(pace)
    found = je.kolmogorov(*problem, [1.0])["I"].sel(time=1, stat="mean")
    np.testing.assert_allclose(found, 2 * expm(generator / 2)[0], rtol=1e-8)


def test_the_derivative_with_many_kinds_of_move(x64):
    problem, generator = travellers(lambda t: 1)
    space = je.pure.state_space(*problem)
    slope = jax.jit(
        jax.grad(lambda k: je.pure.kolmogorov(space, {"k": k}, [1.0]).values["I"][0, 3])
    )
    assert slope(0.5) == pytest.approx(2 * (generator @ expm(generator / 2))[0, 3], rel=1e-8)
