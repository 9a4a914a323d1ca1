import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je


@pytest.mark.slow
def test_linear_noise_warns_of_one_introduction_even_after_the_epidemic_but_not_of_ten():
    sir, params = je.models.sir(), {"beta": 2, "gamma": 1, "N": 1e4}
    # Half of these outbreaks die out at once, which the mean leaves out.
    with pytest.warns(RuntimeWarning, match="linear_noise has broken down.*infected") as caught:
        je.linear_noise(sir, params, {"S": 9999, "I": 1}, [60])
    assert caught[0].filename == __file__
    je.linear_noise(sir, params, {"S": 9990, "I": 10}, np.arange(60))


@pytest.mark.slow
def test_equilibrium_warns_where_the_infection_cannot_last():
    # The mean is N (1 - 1/R0) and the variance is N/R0.
    with pytest.warns(RuntimeWarning, match=r"for I, the mean is 3\.92 and the sd is 14\."):
        je.equilibrium(je.models.sis(), {"beta": 1.02, "gamma": 1, "N": 200}, {"S": 199, "I": 1})


@pytest.mark.slow
def test_a_prediction_warns_where_the_log_of_transmission_wanders():
    def rates(x, p, t):
        beta = p.beta * jnp.exp(0.02 * (x.up - x.down))
        return [beta * x.S * x.I / 1e7, 0.2 * x.I, 10.0, 10.0]

    model = je.Model(
        {"infection": "S -> I", "recovery": "I ->", "rise": "-> up", "fall": "-> down"}, rates
    )
    loglik = je.likelihood.LinearNoise(
        model,
        {"S": 1e7, "I": 500},
        {"time": 7 * np.arange(1, 17), "cases": np.full(16, 700)},
        lambda x, p, t: {"cases": je.observations.Poisson(x.infection)},
    )
    fit = je.fit(loglik, {"beta": 0.2})
    with pytest.warns(RuntimeWarning, match="predict has broken down at t = "):
        fit.predict()
