import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxepi as je
from jaxepi._model import lookups
from jaxepi._model.inputs import bind

TABLE = {"daily": [1.0, 2.0, 3.0]}
slow = pytest.mark.slow


def day(t):
    return jnp.floor(t).astype(int)


def inflow(rate, **more):
    return je.Model({"arrival": "-> X"}, lambda x, p, t: [rate(x, p, t)], **more)


def check(model, t0, end, params=TABLE, dt=None):
    with jax.enable_x64(True):
        return lookups.check_span(*bind(model, params, {}), t0, [end], dt)


def daily(x, p, t):
    return p.daily[day(t)]


DAILY = inflow(daily)
PAST_THE_END = r"At t = 3, rates indexes p.daily at 3, but it has 3 entries"


@slow
@pytest.mark.parametrize(
    "rate",
    [
        daily,
        lambda x, p, t: jnp.take(p.daily, day(t)),
        lambda x, p, t: p.daily[day(t) * jnp.arange(2)].sum(),
        lambda x, p, t: p.daily.at[day(t)].add(1.0).sum(),
        lambda x, p, t: lax.dynamic_slice(p.daily, (day(t) - 1 + (t < 1),), (2,)).sum(),
        lambda x, p, t: x.X * p.daily[day(t)],
        lambda x, p, t: jnp.where(t < 3.01, p.daily[day(t)], 0),
        lambda x, p, t: 1.0 * (p.daily[day(t)] > 2),
        lambda x, p, t: lax.cond(t > 1, lambda: p.daily[day(t)], lambda: 0.0),
        lambda x, p, t: lax.fori_loop(0, 2, lambda i, total: total + p.daily[i * day(t)], 0.0),
        lambda x, p, t: lax.while_loop(lambda s: s < 1, lambda s: s + p.daily[day(t)], 0.0),
    ],
)
def test_a_table_that_is_too_short_is_named_with_the_time(rate):
    with pytest.warns(RuntimeWarning, match=PAST_THE_END):
        check(inflow(rate), 0, 30)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, p, t: p.daily[-1] + p.daily[jnp.arange(3) - 1].sum(),
        lambda x, p, t: jnp.interp(t, jnp.arange(3.0), p.daily),
        lambda x, p, t: p.daily[jnp.searchsorted(jnp.array([0.0, 5.0, 9.0]), t) - 1],
        lambda x, p, t: p.daily.at[day(t)].get(mode="clip"),
        lambda x, p, t: p.daily.at[day(t)].get(mode="fill", fill_value=0),
        lambda x, p, t: p.daily.at[day(t)].add(1.0, mode="drop").sum(),
        lambda x, p, t: jnp.take(p.daily, day(t), mode="clip"),
        lambda x, p, t: p.daily[jnp.clip(day(t) - 5, 0, 2)] + p.daily[(day(t) - 5) % 3],
        lambda x, p, t: p.daily[day(t / 10)],
        lambda x, p, t: jnp.where(t < 3, p.daily[day(t)], 0) + (t < 3) * p.daily[day(t)],
        lambda x, p, t: lax.cond(t < 3, lambda: p.daily[day(t)], lambda: 0.0),
    ],
)
def test_a_sound_lookup_gives_no_warning(rate):
    assert not check(inflow(rate), 0, 30)


def test_a_start_before_the_table_and_a_constant_or_parameter_index():
    with pytest.warns(RuntimeWarning, match="At t = -1, rates indexes p.daily at -1"):
        check(DAILY, -1, 2)
    with pytest.warns(RuntimeWarning, match="p.daily at 3"):
        check(inflow(lambda x, p, t: p.daily[3]), 0, 1)
    by_parameter = inflow(lambda x, p, t: p.daily[p.k])
    assert not check(by_parameter, 0, 1, TABLE | {"k": -1})
    with pytest.warns(RuntimeWarning, match="depends on p.k = 3"):
        check(by_parameter, 0, 1, TABLE | {"k": 3})


def test_discrete_time_reads_only_at_the_starts_of_steps():
    rounded = inflow(lambda x, p, t: p.daily[jnp.round(t).astype(int)])
    assert not check(rounded, 0, 3, dt=1.0)
    with pytest.warns(RuntimeWarning, match="At t = 2.5,"):
        check(rounded, 0, 3)


@slow
def test_other_functions_are_checked_when_they_are_called():
    def with_change(trigger, when):
        change = trigger(when, lambda x, p, t: {"X": daily(x, p, t)})
        return inflow(lambda *_: 1.0, interventions=[change])

    assert not check(with_change(je.At, [2, 40]), 0, 30)
    assert not check(with_change(je.When, lambda x, p, t: t >= 1), 0, 30)
    with pytest.warns(RuntimeWarning, match=r"At t = 5, the change of interventions\[0\]"):
        check(with_change(je.At, [2, 5]), 0, 30)
    with pytest.warns(RuntimeWarning, match="At t = 3, the condition"):
        check(with_change(je.When, lambda x, p, t: daily(x, p, t) > 5), 0, 30)
    reported = inflow(lambda *_: 1.0, derived={"Y": daily})
    assert not check(reported, 0, 3)
    with pytest.warns(RuntimeWarning, match="At t = 30, a derived quantity"):
        check(reported, 0, 30)


DATA = pd.DataFrame({"time": [2.0, 30.0], "y": [3, 80]})


def observe(x, p, t):
    return {"y": je.observations.Poisson(x.X + 1)}


def under_jit(call):
    def function(unused):
        return call(TABLE | {"unused": unused})

    with jax.enable_x64(True):
        jax.jit(function).trace(1.0)


CALLS = {
    "simulate": lambda: je.simulate(DAILY, TABLE, {}, [30]),
    "summarize": lambda: je.summarize(DAILY, TABLE, {}, [30], runs=2, method=je.TauLeap(1)),
    "sensitivity": lambda: je.sensitivity(DAILY, TABLE, {}, [30], of="X", wrt="daily", runs=2),
    "ode": lambda: je.ode(DAILY, TABLE, {}, times=[30]),
    "linear_noise": lambda: je.linear_noise(DAILY, TABLE, {}, [30]),
    "kolmogorov": lambda: je.kolmogorov(DAILY, TABLE, {}, [30]),
    "Deterministic": lambda: je.likelihood.Deterministic(DAILY, {}, DATA, observe)(TABLE),
    "LinearNoise": lambda: je.likelihood.LinearNoise(DAILY, {}, DATA, observe)(TABLE),
    "Exact": lambda: je.likelihood.Exact(DAILY, {}, DATA, observe)(TABLE),
    "Particle": lambda: je.likelihood.Particle(DAILY, {}, DATA, observe)(TABLE, jax.random.key(0)),
    "pure.ode": lambda: under_jit(lambda p: je.pure.ode(DAILY, p, {}, [30.0])),
    "pure.simulate": lambda: under_jit(
        lambda p: je.pure.simulate(DAILY, p, {}, [30.0], jax.random.key(0))
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.filterwarnings("error")
def test_every_call_warns(call):
    with pytest.raises(RuntimeWarning, match=PAST_THE_END):
        call()


@slow
@pytest.mark.filterwarnings("error")
def test_every_value_of_a_sweep_or_a_per_run_is_checked():
    model = inflow(lambda x, p, t: p.daily[p.k])
    drawn = je.PerRun(lambda key: jax.random.randint(key, (), 0, 4))
    for k in (je.Sweep([0, 3, 1]), je.PerRun(np.where(np.arange(500) == 7, 3, 0)), drawn):
        with pytest.raises(RuntimeWarning, match=r"p\.k = 3"):
            je.simulate(model, TABLE | {"k": k}, {}, [1], runs=500)
    with pytest.raises(RuntimeWarning, match=r"p\.k = 3"):
        je.equilibrium(model, TABLE | {"k": je.Sweep([0, 3])}, {})


@pytest.mark.filterwarnings("error")
def test_observe_is_checked_at_the_times_of_the_data():
    def by_day(x, p, t):
        return {"y": je.observations.Poisson(daily(x, p, t) * x.X)}

    with pytest.raises(RuntimeWarning, match=r"At t = 30, observe indexes p\.daily"):
        je.likelihood.Deterministic(inflow(lambda *_: 1.0), {}, DATA, by_day)(TABLE)


BY_STATE = je.Model(
    {"infection": "S -> I", "recovery": "I ->"},
    lambda x, p, t: [x.S * p.daily[day(x.I) - 1] * (x.I >= 1), 0.1 * x.I],
    infected=["I"],
)


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda *a: je.simulate(*a, np.arange(10) / 10, runs=200, seed=0),
        lambda *a: je.summarize(*a, np.arange(10) / 10, runs=200, seed=0),
        lambda *a: je.kolmogorov(*a, [2]),
        je.final_size,
        je.generator,
        lambda model, p, start: je.likelihood.Exact(
            model, start, pd.DataFrame({"time": [2.0], "S": [0]})
        )(p),
    ],
)
def test_an_index_by_the_state_is_checked_in_the_states_at_hand(call):
    call(BY_STATE, TABLE, {"S": 2, "I": 1})
    with pytest.warns(RuntimeWarning, match="p.daily at .*depends on x.I"):
        call(BY_STATE, TABLE, {"S": 9, "I": 1})


@slow
def test_ode_checks_the_states_that_it_saves():
    model = inflow(lambda *_: 1.0, derived={"Y": lambda x, p, t: p.daily[day(x.X)]})
    with pytest.warns(RuntimeWarning, match="at 4, .*depends on x.X = 4.5"):
        je.ode(model, TABLE, {}, [2.5, 4.5])


@slow
def test_outbreaks_without_a_horizon_are_checked_until_the_last_has_ended():
    model = je.Model({"recovery": "I ->"}, lambda *a: [daily(*a) / 100], infected=["I"])
    with pytest.warns(RuntimeWarning, match=PAST_THE_END):
        je.outbreaks(model, TABLE, {"I": 5}, runs=8)
