import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.small_models import INFLOW, SIR

import jaxepi as je

PARAMS, INITIAL = {"beta": 2.0, "gamma": 1.0, "N": 100}, {"S": 99, "I": 1}


def test_it_gives_the_runs_of_the_eager_call_under_jit_and_vmap(x64):
    def run(beta, key):
        return je.pure.outbreaks(SIR, {**PARAMS, "beta": beta}, INITIAL, key, runs=600)

    runs = jax.jit(jax.vmap(run, (0, None)))(jnp.array([1.0, 2.0]), jax.random.key(7))
    eager = je.outbreaks(SIR, PARAMS, INITIAL, runs=600, seed=7)
    assert not runs.status.any() and set(runs.values) == set(eager)
    np.testing.assert_array_equal(runs.values["final_size"][1], eager.final_size)
    np.testing.assert_allclose(runs.values["duration"][1], eager.duration, rtol=1e-6)


def test_failures_are_a_status(x64):
    @jax.jit
    def status(rate, count, times):
        key = jax.random.key(0)
        return je.pure.simulate(
            INFLOW, {"rate": rate}, {"X": count}, times, key, max_events=99
        ).status

    times, Status = jnp.array([1.0, 2.0]), je.pure.Status
    assert status(1.0, 0.0, times) == Status.OK
    assert status(-1.0, 0.0, times) == Status.BAD_RATE
    assert status(1e3, 0.0, times) == Status.EVENT_LIMIT
    assert status(1.0, 0.5, times) == Status.BAD_INPUT
    assert status(1.0, 0.0, times[::-1]) == Status.BAD_INPUT


def test_autodiff_of_a_path_is_refused(x64):
    def mean(rate):
        paths = je.pure.simulate(INFLOW, {"rate": rate}, {}, [2], jax.random.key(0))
        return paths.values["X"].mean()

    with pytest.raises(je.ModelError, match=r"je\.sensitivity"):
        jax.grad(mean)(3.0)


def test_single_precision_is_refused():
    with pytest.raises(je.ModelError, match="enable_x64"):
        je.pure.simulate(INFLOW, {"rate": 1}, {}, [1], jax.random.key(0))
