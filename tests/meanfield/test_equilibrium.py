import math

import numpy as np
import pytest
from scipy import linalg, optimize

import jaxepi as je

SIS = {"beta": 2, "gamma": 1, "N": 200}
START = {"S": 199, "I": 1}
OPEN_SIR = je.models.open_population("SIR")


def means(point, names):
    return [point[name].sel(stat="mean").item() for name in names]


def test_sis_keeps_its_total():
    point = je.equilibrium(je.models.sis(), SIS | {"beta": je.Sweep([0.5, 1.001, 4])}, START)
    np.testing.assert_allclose(point["I"].sel(stat="mean"), [0, 200 * (1 - 1 / 1.001), 150])
    np.testing.assert_allclose(point["covariance"][2], [[50, -50], [-50, 50]])
    assert point["stable"].all()


def test_the_threshold_and_the_neighbourhood_of_an_unstable_point():
    for params, initial, infected, stable in [
        (SIS, {"S": 200}, 0, False),
        (SIS, {"S": 200, "I": 1e-40}, 100, True),
        (SIS | {"beta": 1}, START, 0, False),
    ]:
        point = je.equilibrium(je.models.sis(), params, initial)
        assert means(point, "I") == pytest.approx([infected], abs=1e-9)
        assert point["stable"] == stable


@pytest.mark.slow
def test_discrete_time_loses_stability_where_allen_and_burgin_say():
    params = SIS | {"beta": 3, "gamma": 0.5}
    # A push shrinks by 1 - dt*(beta - gamma) a step, and each step adds the variance 2*gamma*I*dt.
    for dt, stable in [(0.01, True), (0.79, True), (0.81, False), (5, False)]:
        point = je.equilibrium(je.models.sis(), params, START, dt=dt)
        variance = 500 / 3 * dt / (1 - (1 - 2.5 * dt) ** 2) if stable else np.nan
        found = point["I"].sel(stat=["mean", "sd"])
        np.testing.assert_allclose(found, [500 / 3, math.sqrt(variance)])
        assert point["stable"] == stable


def test_a_closed_epidemic_ends_at_its_final_size():
    point = je.equilibrium(je.models.sir(), SIS, START)
    left = optimize.brentq(lambda s: s - 199 * math.exp(-(200 - s) / 100), 0, 100)
    assert means(point, "SIR") == pytest.approx([left, 0, 200 - left], rel=1e-8)
    assert not point["stable"]


@pytest.mark.slow
def test_a_growing_count_of_deaths_and_stages_change_nothing_else():
    model = je.Model(
        {"birth": "-> S", "infection": "S -> I", "death": "I -> D"},
        lambda x, p, t: [100.0, 0.1 * x.S * x.I, x.I],
        infected=["I"],
        derived={"N": lambda x, p, t: x.S + x.I},
    )
    point = je.equilibrium(model, {}, {"S": 50, "I": 1})
    assert means(point, "SIDN") == pytest.approx([10, 100, math.inf, 110])
    covariance = linalg.solve_continuous_lyapunov([[-10, -1], [10, 0]], [[-200, 100], [100, -200]])
    np.testing.assert_allclose(point["covariance"][:2, :2], covariance)
    assert point["N"].sel(stat="sd") == pytest.approx(math.sqrt(covariance.sum()))
    assert point["stable"]
    assert np.isnan(point["D"].sel(stat="sd"))
    with pytest.raises(je.SimulationError, match=r"No equilibrium.*grown past"):
        je.equilibrium(model, {}, {"S": 50})


@pytest.mark.slow
def test_strata_and_stages_of_an_infinite_server_queue_are_poisson():
    model = je.Model(
        {"arrival": "-> I", "recovery": "I ->"},
        lambda x, p, t: [p.r, 2 * x.I],
        strata={"age": ["a", "b"]},
        stages={"recovery": 3},
    )
    point = je.equilibrium(model, {"r": [8, 18]}, {})
    np.testing.assert_allclose(point["I"].sel(stat=["mean", "sd"]), [[4, 9], [2, 3]])


@pytest.mark.slow
def test_weakly_damped_measles_from_one_case():
    beta, sigma, gamma, mu, size = 1250, 365 / 8, 365 / 5, 1 / 70, 5e6
    params = {"beta": beta, "sigma": sigma, "gamma": gamma, "mu": mu, "N": size}
    point = je.equilibrium(je.models.seir(births=True), params, {"S": size - 1, "I": 1})
    r0 = beta * sigma / (sigma + mu) / (gamma + mu)
    assert means(point, "SI") == pytest.approx([size / r0, mu * size * (r0 - 1) / beta])
    assert point["stable"]


@pytest.mark.slow
def test_a_single_rate_that_falls_to_zero_is_at_rest_and_not_negative():
    logistic = je.Model({"growth": "X -> 2 X"}, lambda x, p, t: [x.X * (1 - x.X / 1000)])
    assert means(je.equilibrium(logistic, {}, {"X": 1}), "X") == pytest.approx([1000])


@pytest.mark.slow
def test_two_basins_and_a_cycle():
    allee = je.Model(
        {"up": "X -> 2 X", "down": "X ->"}, lambda x, p, t: [4 * x.X**2, 3 * x.X + x.X**3]
    )
    point = je.equilibrium(allee, {}, {"X": je.Sweep([0.999, 1, 1.001])})
    np.testing.assert_allclose(point["X"].sel(stat="mean"), [0, 1, 3])
    np.testing.assert_array_equal(point["stable"], [True, False, True])
    brusselator = je.Model(
        {"a": "-> X", "b": "X -> Y", "c": "Y -> X", "d": "X ->"},
        lambda x, p, t: [1.0, 3 * x.X, x.X**2 * x.Y, x.X],
    )
    point = je.equilibrium(brusselator, {}, {"X": 1})
    assert means(point, "XY") == pytest.approx([1, 3])
    assert not point["stable"]


@pytest.mark.slow
@pytest.mark.parametrize(("r0", "printed", "digits"), [(2, 81e6, 0.5e6), (20, 4.2e6, 0.1e6)])
def test_nasells_critical_populations(r0, printed, digits):
    params = {"beta": 3000 * r0, "gamma": 2999, "mu": 1, "mu1": 0, "N": 1e6}
    found = je.critical_population(OPEN_SIR, params, {"S": 1e6, "I": 1})
    assert found == pytest.approx(printed, abs=digits)


@pytest.mark.slow
def test_the_critical_population_is_the_same_from_any_size_and_start():
    # Mass action, where the size hides in beta; R0 is 3 throughout.
    model = je.models.sis(incidence="mass_action")
    for size in (30, 1e7):
        params, initial = {"beta": 3 / size, "gamma": 1}, {"S": size / 2, "I": size / 2}
        assert je.critical_population(model, params, initial, deviations=2) == pytest.approx(3)
    assert je.critical_population(model, params, initial, population=2e7) == pytest.approx(13.5)
    assert je.critical_population(model, params | {"gamma": 4}, initial) == math.inf
    with pytest.raises(je.ModelError, match="put one in initial"):
        je.critical_population(model, params, {"S": 10})

    params = {"beta": 30, "gamma": 7, "mu": 1, "mu1": 2, "N": 1e5}
    size = je.critical_population(OPEN_SIR, params, {"S": 50, "I": 5}, population=["S", "R"])
    mean, sd = je.equilibrium(OPEN_SIR, params | {"N": size}, START)["I"].sel(stat=["mean", "sd"])
    assert mean / sd == pytest.approx(3)


@pytest.mark.parametrize("call", [je.equilibrium, je.critical_population])
def test_time_and_interventions_are_refused(call):
    pulsed = je.models.sis().replace(interventions=[je.At(1, je.Move("I", "S", 0.5))])
    with pytest.raises(je.ModelError, match="interventions"):
        call(pulsed, SIS, START)
    with pytest.raises(je.ModelError, match="rates that read t"):
        call(je.Model({"a": "-> I"}, lambda x, p, t: [t], infected="I"), {}, {})
