"""Against conjugate posteriors: gamma for a Poisson rate, and beta for a probability."""

import _thread
import itertools
import sys
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi.observations import Binomial, Normal, Poisson

INFLOW = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.r])
COUNTS = np.array([[1, 0, 2], [4, 5, 6]])
WARDS = [{"time": [1, 2, 3], "y": counts, "k": [1, 0, 0]} for counts in COUNTS]


class Gamma(NamedTuple):
    shape: float
    rate: float

    def log_prob(self, x):
        return jax.scipy.stats.gamma.logpdf(x, self.shape, scale=1 / self.rate)


class Uniform:
    def log_prob(self, x):
        return 0 * x


def observe(x, p, t):
    return {"y": Poisson(x.arrival), "k": Binomial(2, p.q)}


@pytest.fixture(scope="module")
def wards():
    return je.likelihood.Deterministic(INFLOW, {}, WARDS, observe, dt=1)


def fit_wards(wards, prior, **keywords):
    start, priors = {"r": je.PerSeries([1, 1]), "q": 0.5}, {"r": prior, "q": Uniform()}
    return je.fit(wards, start, priors=priors, **{"bounds": {"q": (0, 1)}} | keywords)


def assert_follows(posterior, draws, label, expected):
    """Kolmogorov's distance passes 2.7 / sqrt(n) once in a million, for independent draws."""
    ess = float(posterior["diagnostics"]["ess_bulk"].sel(parameter=label))
    assert ess > 400
    assert stats.kstest(np.ravel(draws), expected.cdf).statistic < 2.7 / ess**0.5


@pytest.mark.slow
def test_the_mode_and_bad_priors(wards, monkeypatch):
    fit = fit_wards(wards, Gamma(np.array([2.0, 3.0]), 1.0))
    np.testing.assert_allclose(fit.estimate["r"], [4 / 4, 17 / 4], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["r"], np.sqrt([4, 17]) / 4, rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(wards(fit.params))
    assert list(fit.summary().index) == ["r[0]", "r[1]", "q"] and "posterior mode" in repr(fit)
    drops = stats.gamma(5, scale=1 / 4).logpdf([1, *fit.profile("r[0]")])
    np.testing.assert_allclose(drops[0] - drops[1:], stats.chi2.ppf(0.95, 1) / 2, rtol=1e-3)
    for prior, message in [
        (stats.gamma(2), "SciPy"),
        ((0, 1), "must be a distribution"),
        (je.PerSeries([Normal(np.ones(3), 1)] * 2), r"the shape \(3,\)"),
        (Binomial(0, 0.5), "prior of 'r' has a log_prob of -inf"),
    ]:
        with pytest.raises(je.ModelError, match=message):
            fit_wards(wards, prior)
    with pytest.raises(je.ModelError, match="none for 'q'"):
        je.fit(wards, {"r": je.PerSeries([1, 1]), "q": 0.1}, priors={"r": Uniform()}).sample()
    monkeypatch.setitem(sys.modules, "blackjax.diagnostics", None)
    with pytest.raises(je.ModelError, match=r"jaxepi\[bayes\]"):
        fit.sample()


@pytest.mark.slow
def test_nuts(wards, tmp_path):
    fit = fit_wards(wards, je.PerSeries([Gamma(1, 1), Gamma(3, 2)]))
    found = fit.sample(1000, chains=2, seed=1)
    r, q = found["posterior"]["r"], found["posterior"]["q"]
    assert r.dims == ("chain", "draw", "series")
    assert_follows(found, r.sel(series=0), "r[0]", stats.gamma(4, scale=1 / 4))
    assert_follows(found, r.sel(series=1), "r[1]", stats.gamma(18, scale=1 / 5))
    assert_follows(found, q, "q", stats.beta(3, 11))
    rows = stats.poisson.logpmf(COUNTS, r.values[..., None])
    rows += stats.binom.logpmf([1, 0, 0], 2, q.values[..., None, None])
    np.testing.assert_allclose(found["log_likelihood"]["observations"], rows.reshape(2, 1000, 6))
    found.to_netcdf(tmp_path / "posterior.nc")
    with xr.open_datatree(tmp_path / "posterior.nc") as saved:
        xr.testing.assert_equal(saved, found)
    assert cloudpickle.loads(cloudpickle.dumps(fit)).log_likelihood == fit.log_likelihood
    with pytest.warns(RuntimeWarning, match="effective sample size"):
        fit.sample(4, chains=1)
    pairs = je.plot.pairs(found)
    assert [ax.get_xlabel() for ax in pairs[-1]] == ["r[0]", "r[1]", "q"]
    assert_ctrl_c_stops_the_chains(fit)


def assert_ctrl_c_stops_the_chains(fit):
    taken, step = itertools.count(), fit._chains._step

    def interrupted(*arguments):
        if next(taken) == 50:
            _thread.interrupt_main()
        return step(*arguments)

    fit._chains._step = interrupted
    with pytest.raises(KeyboardInterrupt):
        fit.sample(50_000, chains=2)
    assert next(taken) < 50_000


@pytest.mark.slow
def test_pseudo_marginal_metropolis_and_its_failures():
    def thinned(x, p, t):
        return {"y": Binomial(x.arrival, jnp.where(t > 0, 0.5, 0))}

    # Past 6 the rate is negative. The posterior is cut there, which must not go unsaid.
    model = INFLOW.replace(rates=lambda x, p, t: [jnp.minimum(p.r, 1e9 * (6 - p.r))])
    loglik = je.likelihood.Particle(model, {}, WARDS[0], thinned, particles=50)
    fit = je.fit(loglik, {"r": 2}, priors={"r": Gamma(2, 1)}, seed=1)
    with pytest.warns(RuntimeWarning, match="the density failed.*rate"):
        found = fit.sample(4000, chains=2, seed=1)
    assert found["sample_stats"]["failed"].any() and found["posterior"]["r"].max() < 6
    assert_follows(found, found["posterior"]["r"], "r", stats.gamma(5, scale=1 / 2.5))


@pytest.mark.slow
def test_a_table_comes_back_with_its_dates_and_labels():
    strata, origin = {"age": ["young", "old"]}, "2026-01-01"
    model = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.r(t)], strata=strata, origin=origin)
    data = {"time": [1, 2], "y": [[1, 2], [3, 4]]}
    loglik = je.likelihood.Deterministic(
        model, {}, data, lambda x, p, t: {"y": Poisson(x.arrival)}, dt=1
    )
    dates = pd.to_datetime(["2026-01-02", "2026-01-01"])
    fit = je.fit(loglik, {"r": je.Table(pd.DataFrame(1.0, dates, ["old", "young"]))})
    assert list(fit.estimate["r"].times) == list(dates)
    np.testing.assert_allclose(fit.estimate["r"].values, [[4, 3], [2, 1]], rtol=1e-3)
    assert fit.summary().loc["r[2026-01-02, young]", "estimate"] == pytest.approx(3, rel=1e-3)
    assert loglik(fit.params) == pytest.approx(fit.log_likelihood)
