"""The search for a noisy maximum, on made-up filters whose true log-likelihood is known."""

import itertools

import jax
import numpy as np
import pytest

from jaxepi._fitting import noisy_search
from jaxepi._fitting.objective import Trial
from jaxepi._fitting.transforms import Transforms


class Noisy:
    """`rho` is best at `top`, give or take 0.1. Its gradient is low, the more so in worse runs."""

    takes_one_core = False

    def __init__(self, top, noise):
        self.top, self.noise, self.random = top, noise, np.random.default_rng(0)
        start = {"mu": np.ones(()), "rho": np.ones(())}
        self.transforms = Transforms(start, {"rho": (0, 1)}, {}, {}, list(start))
        self.bounded = self.transforms.bounded

    def __call__(self, point, key):
        mu, rho = self.transforms.values(point)
        across, along = (np.log(mu) - 2 * rho) / 0.1, (rho - self.top) / 0.1
        luck, *jitter = self.noise * self.random.standard_normal(3)
        gradient = np.add([-across / mu, 2 * across - along + luck - 2 * self.noise**2], jitter)
        value = -(across**2 + along**2) / 2 + luck
        return Trial(point, value, 10 * gradient * self.transforms.derivatives(point))


@pytest.fixture
def search(monkeypatch):
    monkeypatch.setattr(noisy_search, "climb", lambda objective, point, *_: (point, 1))

    def search(top, noise):
        noisy, keys = Noisy(top, noise), itertools.repeat(jax.random.key(0))
        start = noisy.transforms.point({"mu": np.exp(1.2), "rho": 0.6})
        found = noisy_search.maximise(noisy, start, None, 100, keys)
        return found, noisy.transforms.values(found.point)[1]

    return search


def test_a_biased_gradient_does_not_set_the_maximum(search):
    # The gradient's mean is zero at rho = 0.6, two standard errors too low.
    assert search(top=0.8, noise=1.0)[1] == pytest.approx(0.8, abs=0.1)


def test_a_maximum_past_a_bound_ends_on_it(search):
    found, rho = search(top=1.2, noise=0.2)
    assert not found.trouble and found.pinned.tolist() == [0, 1] and rho > 0.999


def test_too_much_noise_is_not_convergence(search):
    assert "too noisy" in search(top=0.8, noise=4.0)[0].trouble
