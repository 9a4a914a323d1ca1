"""Rates such as `1 - exp(-f)`, which round to zero as written when few are infected."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi as je

MU, SIZE, REMOVAL = 1 / 3650, 1e6, 0.2 + 1 / 3650
PARAMS, START = {"beta": 0.5}, {"S": SIZE - 10, "I": 10}


def endemic(chance):
    return je.Model(
        {"infection": "S -> I", "removal": "I ->", "birth": "-> S", "death": "S ->"},
        lambda x, p, t: [x.S * chance(p.beta / SIZE, x.I), REMOVAL * x.I, SIZE * MU, MU * x.S],
        infected=["I"],
    )


MODEL = endemic(lambda q, infected: 1 - jnp.exp(-q * infected))


def infections(beta, end):
    def in_logs(t, y):
        chance = -math.expm1(-beta * math.exp(y[1]) / SIZE)
        new = y[0] * chance
        return [MU * (SIZE - y[0]) - new, new / math.exp(y[1]) - REMOVAL, new]

    start = [SIZE - 10, math.log(10), 0]
    return solve_ivp(in_logs, (0, end), start, "LSODA", rtol=1e-12, atol=1e-12).y[2, -1]


@pytest.mark.slow
def test_an_epidemic_returns_from_a_trough_in_which_its_formula_rounds_to_zero():
    found = je.ode(MODEL, PARAMS, START, [10950])["infection"].item()
    assert found == pytest.approx(infections(0.5, 10950), rel=1e-6)


@pytest.mark.parametrize(
    ("chance", "slope"),
    [
        (lambda q, infected: 1 - jnp.exp(-q * infected), 0.5 / SIZE),
        pytest.param(
            lambda q, infected: 1 - (1 - q) ** infected,
            -math.log1p(-0.5 / SIZE),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda q, infected: jnp.log(1 + q * infected), 0.5 / SIZE, marks=pytest.mark.slow
        ),
    ],
)
def test_thresholds_see_the_slope_at_the_first_infected(chance, slope):
    model, r0 = endemic(chance), START["S"] * slope / REMOVAL
    assert je.r0(model, PARAMS, START) == pytest.approx(r0, rel=1e-12)
    assert je.outbreak_probability(model, PARAMS, START) == pytest.approx(1 - r0**-10, rel=1e-12)


@pytest.mark.slow
def test_the_endemic_point_and_the_critical_population():
    def excess(infected):
        return (SIZE - REMOVAL * infected / MU) * -math.expm1(-0.5 * infected / SIZE) / infected

    infected = optimize.brentq(lambda i: excess(i) - REMOVAL, 1, 1300)
    mean, sd = je.equilibrium(MODEL, PARAMS, START)["I"].sel(stat=["mean", "sd"]).values
    assert mean == pytest.approx(infected)
    found = je.critical_population(MODEL, PARAMS, START, population=SIZE)
    assert found == pytest.approx(SIZE * 9 * sd**2 / infected**2)


@pytest.mark.slow
def test_difference_equations_gradients_and_the_likelihood_pass_the_trough(x64):
    susceptible, infected, total = SIZE - 10, 10, 0
    for _ in range(4000):
        new = -susceptible * math.expm1(-0.5 * infected / SIZE)
        susceptible += MU * (SIZE - susceptible) - new
        infected, total = infected + new - REMOVAL * infected, total + new
    assert je.ode(MODEL, PARAMS, START, [4000], dt=1)["infection"].item() == pytest.approx(total)

    data = {"time": [5000], "seen": [1400]}
    loglik = je.likelihood.Deterministic(
        MODEL, START, data, lambda x, p, t: {"seen": je.observations.Poisson(x.infection / 1000)}
    )
    low, middle, high = (
        stats.poisson.logpmf(1400, infections(0.5 + h, 5000) / 1000) for h in (-1e-5, 0, 1e-5)
    )
    value, gradient = jax.value_and_grad(loglik)(PARAMS)
    np.testing.assert_allclose([value, gradient["beta"]], [middle, (high - low) / 2e-5], rtol=1e-4)
