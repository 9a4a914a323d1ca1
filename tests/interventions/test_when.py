"""`When` with a delay, and with a condition over strata."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.laws import assert_law

import jaxepi as je

slow = pytest.mark.slow
RUNS = 3000
STOP = je.When(lambda x, p, t: x.X.sum(0) >= p.limit, lambda x, p, t: {"shut": 1}, after=2)
# As many ages as regions, so that only the formula tells what the condition is over.
INFLOW = je.Model(
    {"arrival": "-> X"},
    lambda x, p, t: [p.rate * jnp.full((2, 1), 0.5) * (1 - x.shut)[None]],
    compartments=["X", "shut"],
    strata={"age": [0, 1], "region": ["a", "b"]},
    over={"shut": ["region"]},
    interventions=[STOP],
)
PARAMS = {"rate": np.array([[10.0, 4.0]]) * np.ones((2, 1)), "limit": 10.0}


def test_each_region_stops_its_inflow_two_days_after_its_tenth_arrival():
    found = je.simulate(INFLOW, PARAMS, {}, [40], runs=RUNS, seed=1)["X"].sum("age")[:, 0].values
    for region, rate in enumerate([10, 4]):
        assert_law(found[:, region] - 10, stats.poisson.pmf(range(80), 2 * rate))


@slow
@pytest.mark.parametrize("method", [je.ChainBinomial(0.25), je.TauLeap()])
def test_a_leaping_method_counts_the_delay_from_the_step_that_turned(method):
    params = PARAMS | {"limit": 0.0}
    found = je.simulate(INFLOW, params, {}, [1.75, 2, 5], method=method, runs=RUNS, seed=2)
    assert found["shut"].mean(["run", "region"]).values.tolist() == [0, 1, 1]
    assert_law(found["X"].sum("age")[:, 2, 0], stats.poisson.pmf(range(80), 20))


@slow
def test_the_deterministic_solution():
    path = je.ode(INFLOW, PARAMS, {}, [2.9, 3, 10])
    np.testing.assert_allclose(path["X"].sum("age"), [[29, 11.6], [30, 12], [30, 18]], rtol=1e-9)
    assert path["shut"].values.tolist() == [[0, 0], [1, 0], [1, 1]]


@slow
def test_the_derivative_follows_the_delayed_instant():
    def total(limit):
        return je.pure.ode(INFLOW, PARAMS | {"limit": limit}, {}, [10.0], stiff=False).values["X"]

    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jacfwd(total)(10.0).sum(1), [[1, 1]], rtol=1e-7)


TALLY = je.Model(
    {"nothing": "X ->"},
    lambda x, p, t: [0 * x.X],
    interventions=[
        je.When(
            lambda x, p, t: t % p.period < p.period / 2, lambda x, p, t: {"X": x.X + 1}, after=2.5
        )
    ],
)


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(je.simulate, marks=slow),
        pytest.param(lambda *a: je.simulate(*a, method=je.DiscreteTime(0.25)), marks=slow),
        pytest.param(lambda *a: je.simulate(*a, method=je.Langevin(0.25)), marks=slow),
        lambda *a: je.ode(*a, dt=0.25),
    ],
)
def test_several_changes_can_wait_at_once(run):
    found = run(TALLY, {"period": 1.0}, {}, [2.25, 2.5, 3.5, 6])["X"]
    assert found.values.ravel().tolist() == [0, 1, 2, 4]


@slow
def test_too_many_waiting_changes_are_an_error():
    with pytest.raises(je.SimulationError, match="no more changes can wait"):
        je.simulate(TALLY, {"period": 1 / 128}, {}, [2.25, 2.5, 3.5, 6])


@slow
def test_outbreaks_wait_for_a_delayed_import():
    late = je.When(lambda x, p, t: x.R >= 1, je.Move("S", "I", count=3), after=500)
    model = je.models.sir().replace(interventions=[late])
    found = je.outbreaks(model, {"beta": 0, "gamma": 1, "N": 10}, {"S": 9, "I": 1}, runs=20, seed=3)
    assert (found["final_size"] == 4).all() and (found["duration"] > 500).all()


@slow
def test_a_move_applies_only_where_the_condition_turned():
    cull = je.When(lambda x, p, t: x.X.sum(0) > 5, je.Move("X", "Y", 1))
    model = INFLOW.replace(compartments=["X", "Y", "shut"], interventions=[cull])
    path = je.ode(model, {"rate": 0.0}, {"X": [[1, 4], [2, 3]]}, [1], dt=1)
    assert path["Y"].values[0].tolist() == [[0, 4], [0, 3]]


@pytest.mark.parametrize(
    "condition, change, words",
    [
        (lambda x, p, t: x.X.sum(1) > 1, STOP.change, "over age, but its change acts on shut"),
        (lambda x, p, t: x.X > 1, STOP.change, "Reduce the condition"),
        (lambda x, p, t: jnp.arange(2) < t, lambda x, p, t: {"X": 0}, "could be over age or reg"),
        (lambda x, p, t: x.X.ravel() > 1, STOP.change, r"some of age \(2\), region \(2\)"),
    ],
)
def test_a_condition_that_fits_no_strata_or_several_is_refused(condition, change, words):
    with pytest.raises(je.ModelError, match=words):
        je.simulate(INFLOW.replace(interventions=[je.When(condition, change)]), PARAMS, {}, [1])


def test_bad_delays_are_refused():
    for after in (-1, np.nan, np.inf, "7", [1, 2], True):
        with pytest.raises(je.ModelError, match="after of a When"):
            je.When(STOP.condition, STOP.change, after=after)
    with pytest.raises(je.ModelError, match="not a whole number of steps"):
        je.simulate(TALLY, {"period": 1.0}, {}, [1], method=je.DiscreteTime(0.2))
    with pytest.raises(je.ModelError, match="not a whole number of steps"):
        je.ode(TALLY, {"period": 1.0}, {}, [1], dt=0.2)
