"""Gillespie with rates and conditions that read t, against whole laws in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support.laws import FALSE_ALARM, assert_cdf, assert_law, law_p_value

import jaxepi as je

RUNS = 20_000
KNOTS, HEIGHTS = np.array([0.0, 1.0, 1.5, 4.0, 5.0]), np.array([0.0, 0.0, 4.0, 1.0, 0.0])


def is_poisson(sample, mean):
    return law_p_value(sample, stats.poisson(mean).pmf(np.arange(3 * mean + 20))) > FALSE_ALARM


# Each rate, a horizon, and the integral of the rate up to that horizon.
USABLE = {
    "ramp": (lambda t: 2 * t, 2.0, 4.0),
    "step": (lambda t: jnp.where(t < 5, 0, 3), 7.0, 6.0),
    "short pulse": (lambda t: jnp.where((t > 700) & (t < 700 + 1e-6), 5e6, 0), 1000.0, 5.0),
    "bell": (lambda t: 1e5 * jnp.exp(-(((t - 77.7) / 2e-5) ** 2)), 100.0, 2 * np.sqrt(np.pi)),
    "seasons": (lambda t: 0.5 * (1 + jnp.cos(t)), 20.0, 10 + 0.5 * np.sin(20)),
    "interp": (lambda t: jnp.interp(t, KNOTS, HEIGHTS), 9.0, 7.75),
    "table": (lambda t: jnp.asarray(HEIGHTS)[jnp.floor(t).astype(int) % 5], 12.5, 12.0),
    "term time": (lambda t: jnp.where(t % 365 < 2, 1.0, 0.0), 1000.0, 6.0),
    "late root": (lambda t: jnp.where(t > 1e6, jnp.sqrt(t - 1e6), 0), 1e6 + 4, 16 / 3),
    "integrable pole": (lambda t: jnp.where(t > 1, (t - 1) ** -0.5, 0), 5.0, 4.0),
    "negative after the horizon": (lambda t: 3 - t, 3.0, 4.5),
}
FAULTY = {
    "turns negative": (lambda t: 1e-9 * (5 - t), "the rate of 'arrival' is -"),
    "briefly negative": (lambda t: jnp.where(abs(t - 5.5) < 0.1, -1.0, 0.0), "'arrival' is -1"),
    "turns NaN": (lambda t: 1e-9 * jnp.sqrt(5 - t), "the rate of 'arrival' is nan"),
    "turns infinite": (lambda t: jnp.where(t < 5, 0, jnp.inf), "the rate of 'arrival' is inf"),
    "has no bound": (lambda t: jnp.exp(1e300 * (2 * t - t - t)), "could not be bounded"),
}
KINDS = [*USABLE, *FAULTY]


def any_inflow(x, p, t):
    """A parameter picks the rate, so that all share one compilation."""
    rate = 0.0
    for kind, (function, *_) in enumerate((USABLE | FAULTY).values()):
        rate = jnp.where(p.kind == kind, function(t), rate)
    return {"arrival": rate}


INFLOW = je.Model({"arrival": "-> X"}, any_inflow)


def arrivals(name, horizon):
    return je.simulate(INFLOW, {"kind": KINDS.index(name)}, {}, [horizon], runs=RUNS, seed=1)["X"]


@pytest.mark.parametrize("name", USABLE)
def test_arrivals_are_poisson_with_the_integral_of_their_rate(name):
    _, horizon, mean = USABLE[name]
    counts = arrivals(name, horizon)
    assert is_poisson(counts, mean)
    assert not is_poisson(counts, 1.05 * mean)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTY)
def test_a_rate_that_goes_wrong_later_is_an_error(name):
    with pytest.raises(je.SimulationError, match=FAULTY[name][1]):
        arrivals(name, 7.0)


@pytest.mark.slow
def test_a_rate_above_its_sampled_bound_is_an_error():
    def rates(x, p, t):
        # At t / 100, the spikes inside this operation fall between the points that are sampled.
        spikes = jax.lax.while_loop(
            lambda c: c[0] < 1, lambda c: (c[0] + 1, 1.0 + (c[1] * 1e4 % 7 > 6)), (0, t / 100)
        )
        return {"arrival": 50 * spikes[1]}

    model = je.Model({"arrival": "-> X"}, rates)
    with (
        pytest.warns(UserWarning, match="'while'"),
        pytest.raises(je.SimulationError, match="passed the bound"),
    ):
        je.simulate(model, {}, {}, [50.0], runs=20, seed=1)


def birth_and_death(x, p, t):
    return {"birth": p.b * (1 + 0.9 * jnp.sin(t)) * x.I * (t < p.end), "death": p.d * x.I}


BIRTH_DEATH = je.Model({"birth": "I -> 2 I", "death": "I ->"}, birth_and_death, infected=["I"])


def extinct_by(times, birth, death):
    """Kendall (1948), from one individual: J / (1 + J), with J the integral of d exp(d - b)."""

    def integrand(t):
        return death * np.exp(death * t - birth * (t + 0.9 * (1 - np.cos(t))))

    total = np.array([integrate.quad(integrand, 0, t)[0] for t in times])
    return total / (1 + total)


@pytest.mark.slow
def test_a_seasonal_birth_death_process_dies_out_as_kendall_found():
    params, edges = {"b": 1.0, "d": 1.0, "end": 99.0}, np.linspace(0.1, 10, 100)
    ended = je.outbreaks(BIRTH_DEATH, params, {"I": 1}, runs=RUNS, until=10, seed=2)
    assert_cdf(ended["duration"], edges, extinct_by(edges, 1.0, 1.0))
    with pytest.raises(AssertionError):
        assert_cdf(ended["duration"], edges, extinct_by(edges, 1.15, 1.0))
    assert (ended["extinct"] == (ended["I"] == 0)).all()
    assert ((ended["peak"] >= ended["I"]) & (ended["peak"] <= ended["final_size"])).all()
    assert ((ended["peak_time"] > 0) == (ended["peak"] > 1)).all()


@pytest.mark.slow
def test_an_outbreak_whose_rates_stop_for_good_never_ends():
    ended = je.outbreaks(BIRTH_DEATH, {"b": 1.0, "d": 0.0, "end": 1.0}, {"I": 1}, runs=RUNS, seed=2)
    assert np.isinf(ended["duration"]).all()
    yule = stats.geom(np.exp(-1 - 0.9 * (1 - np.cos(1))))
    assert_law(ended["final_size"], yule.pmf(np.arange(50)))


def forced_strata(x, p, t):
    mixing = p.C * (1 + jnp.cos(t))
    return {"arrival": mixing @ jnp.array([1.0, 2.0]), "exit": t * x.X}


@pytest.mark.slow
def test_forced_strata_with_stages_follow_their_own_laws():
    model = je.Model(
        {"arrival": "-> X", "exit": "X ->"},
        forced_strata,
        strata={"age": ["young", "old"]},
        stages={"exit": 2},
    )
    params = {"C": np.array([[1.0, 0.5], [0.0, 3.0]])}
    present = je.simulate(model, params, {}, [2.0], runs=RUNS, seed=3)["X"]

    def still_present(arrival):
        stages_passed = 4 - arrival**2
        return (1 + np.cos(arrival)) * stats.poisson.cdf(1, stages_passed)

    for age, weight in (("young", 2.0), ("old", 6.0)):
        mean = weight * integrate.quad(still_present, 0, 2)[0]
        assert is_poisson(present.sel(age=age), mean)
        assert not is_poisson(present.sel(age=age), 1.1 * mean)


def clocked(x, p, t):
    return {"stepped": jnp.where(t < 5, 0, 3), "switched": x.on * (1 + jnp.cos(t))}


CLOCKED = je.Model(
    {"stepped": "-> X", "switched": "-> Y"},
    clocked,
    compartments=["X", "Y", "on", "delay", "pulses"],
    breaks=[5],
    interventions=[
        je.When(
            lambda x, p, t: t >= p.start,
            lambda x, p, t: {"on": 1, "delay": jnp.round((t - p.start) * 1e18)},
        ),
        je.When(
            lambda x, p, t: jnp.sin(3 * t) > 0.999999, lambda x, p, t: {"pulses": x.pulses + 1}
        ),
        je.At(6, lambda x, p, t: {"on": 2}),
    ],
)
START = 1.2345


@pytest.fixture(scope="module")
def clocked_runs():
    return je.simulate(CLOCKED, {"start": START}, {}, [START, 7.0], runs=RUNS // 4, seed=4)


@pytest.mark.slow
def test_a_condition_on_time_fires_at_that_very_time(clocked_runs):
    assert (clocked_runs["on"].sel(time=START) == 1).all()
    assert (clocked_runs["delay"] == 0).all()


@pytest.mark.slow
def test_a_condition_that_is_true_only_briefly_fires_each_time(clocked_runs):
    assert (clocked_runs["pulses"].sel(time=7) == 4).all()


@pytest.mark.slow
def test_rates_follow_breaks_and_interventions(clocked_runs):
    def integral(t):
        return t + np.sin(t)

    assert is_poisson(clocked_runs["X"].sel(time=7), 6)
    switched = 2 * integral(7) - integral(6) - integral(START)
    assert is_poisson(clocked_runs["Y"].sel(time=7), switched)
    assert not is_poisson(clocked_runs["Y"].sel(time=7), integral(7) - integral(START))


@pytest.mark.slow
def test_a_path_depends_on_neither_save_times_nor_horizon_nor_other_runs(clocked_runs):
    times = np.union1d(np.linspace(0, 10, 201), [START, 7.0])
    dense = je.simulate(CLOCKED, {"start": START}, {}, times, runs=20, seed=4)
    for name in CLOCKED.compartments:
        np.testing.assert_array_equal(dense[name].sel(time=[START, 7.0]), clocked_runs[name][:20])
