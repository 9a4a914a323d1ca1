"""Allen and Burgin's formulas, against the general engines."""

import numpy as np
import pytest

import jaxepi as je

theory = je.theory
START = {"S": 49, "I": 1}


def sis(r0):
    return je.models.sis(), {"beta": r0, "gamma": 1.0, "N": 50}, START


@pytest.mark.parametrize("beta", [0.5, 2.0])
def test_random_walk_is_the_branching_process(beta):
    outbreak = je.outbreak_probability(
        je.models.birth_death(), {"beta": beta, "gamma": 0.8}, {"I": 3}
    )
    assert theory.random_walk_extinction(3, beta=beta, removal=0.8) == pytest.approx(1 - outbreak)


def test_random_walk_in_a_growing_population():
    model, params, _, _ = je.models.example("allen-burgin-quadratic")
    outbreak = je.outbreak_probability(model, params, {"S": 20, "I": 1})
    estimate = theory.random_walk_extinction(beta=1.5, removal=0.75, growth=0.25 * (1 - 20 / 100))
    assert estimate == pytest.approx(1 - outbreak)
    assert round(estimate, 3) == 0.367


@pytest.mark.parametrize(("r0", "close"), [(3.0, "reflecting"), (0.2, "permanent"), (1.0, None)])
def test_the_approximations_bracket_the_quasi_stationary_law(r0, close):
    exact = je.quasi_stationary(*sis(r0))["I_pmf"].reindex(I_count=range(1, 51), fill_value=0)
    for name, side in [("reflecting", 1), ("permanent", -1)]:
        law = theory.sis_quasi_stationary(50, beta=r0, removal=1, approximation=name)
        gap = side * (law - exact).cumsum()
        assert gap.min() > -1e-9
        assert (gap.max() < 0.005) == (name == close)


def test_the_first_approximation_with_poisson_contacts():
    _, params, _ = sis(4.0)
    exact = je.quasi_stationary(je.models.sis(incidence="poisson"), params | {"dt": 0.1}, START)
    law = theory.sis_quasi_stationary(50, beta=4, removal=1, poisson_dt=0.1)
    assert abs(law - exact["I_pmf"]).max() < 1e-8


def test_large_populations_do_not_overflow():
    law = theory.sis_quasi_stationary(100_000, beta=2, removal=1)
    assert np.average(law.I_count, weights=law) == pytest.approx(50_000 - 1, abs=0.01)


@pytest.mark.parametrize("r0", [0.5, 5.0])
def test_the_largest_step_is_the_exact_engines(r0):
    dt = theory.sis_largest_step(50, beta=r0, removal=1)
    assert je.kolmogorov(*sis(r0), [999 * 0.999 * dt], dt=0.999 * dt)["lost"].item() < 1e-9
    with pytest.raises(je.ModelError, match="dt"):
        je.kolmogorov(*sis(r0), [999 * 1.001 * dt], dt=1.001 * dt)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.random_walk_extinction(0, beta=2, removal=1), "`infectives`"),
        (lambda: theory.random_walk_extinction(beta=2, removal=1, growth=1.5), "`growth`"),
        (lambda: theory.sis_quasi_stationary(10.5, beta=2, removal=1), "whole number"),
        (lambda: theory.sis_quasi_stationary(1e12, beta=2, removal=1), "jaxepi.equilibrium"),
        (lambda: theory.sis_quasi_stationary(9, beta=2, removal=1, approximation=6), "permanent"),
        (lambda: theory.sis_largest_step(10, beta=2, removal=0), "`removal` must be positive"),
    ],
)
def test_input_outside_the_range_is_refused(call, message):
    with pytest.raises(je.ModelError, match=message):
        call()
