"""`predict` gives the true band of a law that is not one of ours, or says that it cannot."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxepi as je
from jaxepi._likelihoods import quadrature

LEVELS = (0.025, 0.975)
INFLOW = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.r])
PAIR = INFLOW.replace(rates=lambda x, p, t: [jnp.full(2, p.r)], strata={"age": ["a", "b"]})
GEOMETRIC = stats.nbinom(1, 1 / 301)


def predict(law, y=(300,), likelihood=je.likelihood.Deterministic, model=INFLOW, **options):
    """The mean and band of reports by `law(X)`, where X has mean 300."""
    data = {"time": [1], "y": np.array(y)}
    loglik = likelihood(model, {}, data, lambda x, p, t: {"y": law(x.X)}, **options)
    with jax.enable_x64(True):
        return loglik._predict(*loglik._bind({"r": 300.0}), seed=1)["y"].values[0, 1:]


class Geometric:
    """Its formula grows without bound over negative values."""

    def __init__(self, mean):
        self.q = mean / (1 + mean)

    def log_prob(self, value):
        return value * jnp.log(self.q) + jnp.log1p(-self.q)


def sampled(sample):
    """A geometric law whose log_prob lacks its constant, so that only `sample` gives its band."""
    return lambda mean: SimpleNamespace(
        log_prob=lambda value: Geometric(mean).log_prob(value) + 1,
        sample=sample(lambda key: jax.random.geometric(key, 1 / (1 + mean)) - 1),
    )


@pytest.mark.parametrize(
    "sample",
    [
        pytest.param(lambda draw: lambda key, sample_shape=(): draw(key), id="numpyro"),
        pytest.param(lambda draw: lambda *, seed, sample_shape=(): draw(seed), id="distrax"),
        pytest.param(lambda draw: lambda sample_shape=(), seed=None: draw(seed), id="tfp"),
    ],
)
def test_a_laws_own_sampler_is_used(sample):
    mean, *band = predict(sampled(sample), dt=1)
    # Six standard errors of 20,000 draws, and the mass of one count.
    assert mean == pytest.approx(300, abs=6 * GEOMETRIC.std() / 20_000**0.5)
    np.testing.assert_allclose(GEOMETRIC.cdf(band), LEVELS, atol=0.0067 + GEOMETRIC.pmf(0))


@pytest.mark.slow
def test_large_counts_are_not_left_to_a_sampler_in_single_precision():
    def law(x):
        log_prob = je.observations.Poisson(1e6 * x).log_prob
        return SimpleNamespace(
            log_prob=log_prob, sample=lambda key: jax.random.poisson(key, 1e6 * x)
        )

    np.testing.assert_allclose(predict(law, dt=1)[1:], stats.poisson(3e8).ppf(LEVELS), atol=100)


class Frozen(Geometric):
    log_prob = Geometric.log_prob

    def sample(self, key):
        return np.random.default_rng().geometric(1 / 301)


class Subclass(je.observations.Poisson):
    def log_prob(self, value):
        return Geometric(self.mean).log_prob(value)


@pytest.mark.parametrize("law", [Geometric, Frozen, Subclass])
def test_without_a_true_sampler_the_band_comes_from_log_prob(law):
    np.testing.assert_allclose(predict(law, dt=1), [300, *GEOMETRIC.ppf(LEVELS)], rtol=2e-3)


@pytest.mark.slow
def test_the_band_from_log_prob_includes_the_chance_in_the_epidemic():
    def thinned(n):
        return SimpleNamespace(log_prob=lambda value: jstats.binom.logpmf(value, n, 0.9))

    _, *band = predict(thinned, likelihood=je.likelihood.Particle)
    # A quantile of 1,000 runs has a standard error of 1.4. With X fixed, the band is 259 to 280.
    np.testing.assert_allclose(band, stats.poisson(270).ppf(LEVELS), atol=8)


def test_each_stratum_has_its_own_band():
    found = predict(lambda x: Geometric(x * jnp.array([1, 0.01])), [[1, 2]], model=PAIR, dt=1)
    np.testing.assert_allclose(found[1:, 0], GEOMETRIC.ppf(LEVELS), rtol=2e-3)
    np.testing.assert_array_equal(found[1:, 1], stats.nbinom(1, 1 / 4).ppf(LEVELS))


@pytest.mark.parametrize("change", [lambda logs: logs + 1, jnp.sum], ids=["unscaled", "joint"])
def test_a_band_that_cannot_be_found_is_nan_with_a_warning(change):
    def law(x):
        return SimpleNamespace(
            mean=x, variance=x, log_prob=lambda y: change(Geometric(x).log_prob(y))
        )

    with pytest.warns(RuntimeWarning, match="cannot find the band of 'y', first at time 1"):
        found = predict(law, [[1, 2]], model=PAIR, dt=1)
    np.testing.assert_allclose(found, [[300, 300], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    "law",
    [stats.norm(3, 2), stats.norm(-1e6, 0.1), stats.t(3, 50), stats.gamma(0.3), stats.beta(2, 5)],
)
def test_quadrature_of_densities(law, whole):
    mean, *band = quadrature.mean_and_quantiles(law.logpdf, np.array([whole]), LEVELS)[:, 0]
    np.testing.assert_allclose(law.cdf(band), LEVELS, atol=1e-3)
    assert mean == pytest.approx(law.mean(), abs=0.01 * law.std())


@pytest.mark.parametrize(
    "law",
    [stats.poisson(0), stats.poisson(0.01), stats.poisson(1e7), stats.nbinom(0.2, 1e-4)],
)
def test_quadrature_of_counts(law):
    mean, *band = quadrature.mean_and_quantiles(law.logpmf, np.array([True]), LEVELS)[:, 0]
    np.testing.assert_allclose([mean, *band], [law.mean(), *law.ppf(LEVELS)], atol=0.01 * law.std())


def test_quadrature_finds_both_peaks_of_a_zero_inflated_law():
    def log_prob(y):
        return np.logaddexp(np.where(y == 0, 0, -np.inf), stats.poisson.logpmf(y, 1e5)) - np.log(2)

    found = quadrature.mean_and_quantiles(log_prob, np.array([True]), LEVELS)[:, 0]
    np.testing.assert_allclose(found, [5e4, 0, stats.poisson.ppf(0.95, 1e5)], rtol=1e-3)


def test_quadrature_gives_no_mean_where_there_is_none():
    mean, *band = quadrature.mean_and_quantiles(stats.cauchy.logpdf, np.array([False]), LEVELS)
    assert np.isnan(mean)
    np.testing.assert_allclose(stats.cauchy.cdf(band)[:, 0], LEVELS, atol=1e-3)
