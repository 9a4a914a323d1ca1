import jax
import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from support.laws import FALSE_ALARM

import jaxepi as je
from jaxepi.observations import Binomial, Poisson

SIR = je.models.sir()
PARAMS, FIXED = {"beta": 1.8, "gamma": 0.9, "rho": 0.6}, {"N": 20.0}
INITIALS = [{"S": 17, "I": 3}, {"S": 18, "I": 2}]
DATA = [
    {"time": [0.4, 1.0, 1.3, 2.5], "ill": [3, np.nan, 4, 2], "new": [1, np.nan, np.nan, 3]},
    {"time": [0.5, 2.0], "ill": [2, 3], "new": [1, 4]},
]
# The same shapes as DATA, so that the kernels are shared.
IMPOSSIBLE = [DATA[0], DATA[1] | {"new": [1, 19]}]
RUNS, KEY = 100, jax.random.key(1)
T = stats.t.isf(FALSE_ALARM / 2, RUNS - 1)


def observe(x, p, t):
    return {"ill": Poisson(p.rho * x.I + 0.1), "new": Binomial(x.infection, p.rho)}


EXACT = je.likelihood.Exact(SIR, INITIALS, DATA, observe)
exact_with_score = jax.jit(jax.value_and_grad(lambda free: EXACT(free | FIXED)))


def small(data=DATA, **options):
    return je.likelihood.Particle(SIR, INITIALS, data, observe, particles=4000, **options)


@pytest.fixture(scope="module")
def pooled():
    return small().diagnose(PARAMS | FIXED, KEY, runs=RUNS, wrt=list(PARAMS))


def test_the_likelihood_agrees_with_exact():
    found, stderr = small().diagnose(PARAMS | FIXED, KEY, runs=RUNS)["log_likelihood"].values
    assert abs(found - EXACT(PARAMS | FIXED)) < T * stderr
    assert (
        abs(found - EXACT(PARAMS | FIXED | {"beta": 1.7, "gamma": 0.95, "rho": 0.63})) > T * stderr
    )


@pytest.mark.slow
def test_likelihood_and_score_agree_with_exact(pooled, x64):
    def errors(params):
        value, score = exact_with_score(params)
        found = np.vstack([pooled["log_likelihood"], pooled["score"]])
        return np.abs(found[:, 0] - [value, *(score[name] for name in PARAMS)]) / found[:, 1]

    assert errors(PARAMS).max() < T
    assert errors({"beta": 1.7, "gamma": 0.95, "rho": 0.63}).min() > T


@pytest.mark.slow
def test_effective_sample_sizes(pooled):
    ess = pooled["ess"].isel(run=0)
    assert ess.dims == ("series", "time")
    assert ess.sel(series=0, time=1.0) == pytest.approx(4000)
    assert 1 < ess.sel(series=1, time=2.0) < 4000
    assert np.isnan(ess.sel(series=1, time=1.0))
    assert np.isinf(pooled["collapse_time"]).all()


@pytest.mark.slow
def test_under_jit_it_is_the_same_filter(pooled, x64):
    loglik = small()
    both = jax.jit(jax.value_and_grad(lambda free, key: loglik(free | FIXED, key)))
    values, scores = zip(*(both(PARAMS, jax.random.key(k)) for k in range(RUNS)), strict=True)
    assert values[0] == pytest.approx(loglik(PARAMS | FIXED, jax.random.key(0)), abs=1e-9)
    assert len(set(map(float, values))) == RUNS
    for name in PARAMS:
        mean, stderr = pooled["score"].sel(parameter=name).values
        assert abs(np.mean([score[name] for score in scores]) - mean) < T * 2**0.5 * stderr
    # A probability of 1 rules out particles that a smaller one would not.
    edge = both(PARAMS | {"rho": 1.0}, KEY)[1]
    assert np.isnan(edge["rho"])
    assert np.isfinite(edge["beta"])


@pytest.mark.slow
def test_sharing_the_rows_among_threads_changes_nothing(monkeypatch):
    def everything():
        loglik, params = small(method=je.ChainBinomial(0.1)), PARAMS | FIXED
        return loglik.diagnose(params, KEY, runs=2, wrt="beta"), loglik.states(params, KEY)

    monkeypatch.setattr("jaxepi._likelihoods.particle.likelihood._SMALL_ROW", np.inf)
    alone = everything()
    monkeypatch.setattr("jaxepi._likelihoods.particle.likelihood._SMALL_ROW", 0)
    for found, expected in zip(everything(), alone, strict=True):
        xr.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_collapse_is_named():
    loglik = small(IMPOSSIBLE)
    with pytest.warns(RuntimeWarning, match=r"collapses at the row at time 2 of data\[1\]"):
        assert loglik(PARAMS | FIXED, KEY) == -np.inf
    found = loglik.diagnose(PARAMS | FIXED, KEY, runs=2)
    assert found["collapse_time"].values.tolist() == [[np.inf, 2.0]] * 2
    assert found["log_likelihood"].sel(stat="mean") == -np.inf


def test_a_failed_particle_is_explained():
    with pytest.raises(je.ModelError, match=r"row at time 0.4.*recovery"):
        small()(PARAMS | FIXED | {"gamma": -1.0}, KEY)


@pytest.mark.slow
def test_a_rate_of_zero_is_refused_by_name():
    with pytest.raises(je.ModelError, match="no derivative by 'gamma'"):
        small().diagnose(PARAMS | FIXED | {"gamma": 0.0}, KEY, wrt=list(PARAMS))


@pytest.mark.slow
def test_bad_input(x64):
    loglik = small()
    with pytest.raises(je.ModelError, match="JAX key"):
        loglik(PARAMS | FIXED, 3)
    with pytest.raises(je.ModelError, match="particles"):
        je.likelihood.Particle(SIR, INITIALS, DATA, observe, particles=0)
    with pytest.raises(je.ModelError, match="whole steps"):
        small(method=je.DiscreteTime(0.003))(PARAMS | FIXED, KEY)
    with pytest.raises(je.ModelError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda b: loglik(PARAMS | FIXED | {"beta": b}, KEY)), 1.0)


@pytest.mark.slow
def test_a_fit_ends_at_the_maximum_of_exact(x64):
    def loss(point):
        value, score = exact_with_score(dict(zip(PARAMS, map(float, point), strict=True)))
        return -float(value), -np.array([score[name] for name in PARAMS])

    start = {"beta": 3.5, "gamma": 0.3, "rho": 0.7}
    best = optimize.minimize(
        loss, [*PARAMS.values()], jac=True, bounds=[(0.1, 9)] * 2 + [(0.1, 0.9)]
    )
    information = optimize.approx_fprime(best.x, lambda point: loss(point)[1], 1e-6)
    found = je.fit(small(), start, fixed=FIXED, bounds={"rho": (0, 1)}, seed=1)
    assert found.converged and not found.notes
    assert loss(found.estimate.values())[0] < best.fun + 0.2 < loss(start.values())[0] - 2
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.3)
    stderr = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose([*found.stderr.values()], stderr, rtol=0.3)


def first_days_in_numpy(beta, mu_I, rho, random, days=10, particles=1500):
    s, i, b = np.tile([[762], [1], [0]], particles)
    total = 0.0
    for in_bed in je.datasets.boarding_school()["in_bed"][:days]:
        for _ in range(12):
            infected, ill, well = (
                random.binomial(count, -np.expm1(-rate / 12))
                for count, rate in [(s, beta * i / 763), (i, mu_I), (b, 512 / 1540)]
            )
            s, i, b = s - infected, i + infected - ill, b + ill - well
        weights = stats.poisson.pmf(in_bed, rho * b + 1e-6)
        total += np.log(weights.mean())
        s, i, b = np.array([s, i, b])[
            :, random.choice(particles, particles, p=weights / weights.sum())
        ]
    return total


@pytest.mark.slow
def test_boarding_school():
    model = je.Model(
        {"infection": "S -> I", "to_bed": "I -> B", "recovery": "B ->"},
        lambda x, p, t: [p.beta * x.S * x.I / 763, p.mu_I * x.I, 512 / 1540 * x.B],
    )
    loglik = je.likelihood.Particle(
        model,
        {"S": 762, "I": 1},
        je.datasets.boarding_school(),
        lambda x, p, t: {"in_bed": Poisson(p.rho * x.B + 1e-6)},
        method=je.ChainBinomial(1 / 12),
        particles=20_000,
    )
    published, runs = {"beta": 3.409493, "mu_I": 1.981018, "rho": 0.990263}, 20
    terms = loglik.diagnose(published, KEY, runs=runs)["log_prob"]
    # The last days make the total so heavy-tailed that only its median is safe from luck, and that
    # is low by about 0.7. The benchmark pools enough filters to come closer.
    assert terms.sum("time").median() == pytest.approx(-73.56, abs=2)

    def agreement(params):
        random, ours = np.random.default_rng(0), terms.sel(time=slice(10)).sum("time").values
        theirs = np.array([first_days_in_numpy(**params, random=random) for _ in range(runs)])
        return stats.ttest_ind(np.exp(ours), np.exp(theirs), equal_var=False).pvalue

    assert agreement(published) > FALSE_ALARM > agreement(published | {"mu_I": 2.4})
