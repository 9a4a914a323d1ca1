"""Several devices, and devices that run out of memory."""

import os
import subprocess
import sys

import jax
import pytest
from support.small_models import SIR

import jaxepi as je
from jaxepi._ensemble import run_study

INPUTS = SIR, {"beta": je.Sweep([1, 2, 3]), "gamma": 1, "N": 20}, {"S": 19, "I": 1}


def with_room_for(monkeypatch, most, after=0):
    """Batches of more run slots than `most` fail as XLA's do, once `after` have been run."""
    sizes, run_batch = [], run_study.run_batch

    def limited(recorder, batch, *others):
        if len(batch.queue) > most and len(sizes) >= after:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        sizes.append(len(batch.queue))
        return run_batch(recorder, batch, *others)

    monkeypatch.setattr(run_study, "run_batch", limited)
    return sizes


@pytest.mark.slow
def test_a_batch_that_does_not_fit_is_halved(monkeypatch):
    expected = je.outbreaks(*INPUTS, runs=1000, seed=1)
    sizes = with_room_for(monkeypatch, 300)
    assert je.outbreaks(*INPUTS, runs=1000, seed=1).identical(expected)
    assert set(sizes) == {256}


@pytest.mark.slow
def test_if_nothing_fits_the_finished_runs_are_kept(monkeypatch):
    with_room_for(monkeypatch, 0, after=4)
    with pytest.raises(je.SimulationError, match="no memory for even the smallest") as caught:
        je.outbreaks(*INPUTS, runs=200_000)
    assert 0 < caught.value.partial.sizes["run"] < 200_000


ON_TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxepi as je
import numpy as np
from jaxepi._base import host_loop

used, begin = set(), host_loop.Slice.__init__
def noted(*arguments):
    used.add(jax.config.jax_default_device.id)
    begin(*arguments)
host_loop.Slice.__init__ = noted

model = je.Model({"inflow": "-> X"}, lambda x, p, t: [p.rate])
def observe(x, p, t):
    return {"seen": je.observations.Poisson(x.X + 1)}
data = {"time": [1, 2], "seen": [3, 5]}
loglik = je.likelihood.Particle(model, {}, data, observe, particles=4096)
calls = [
    lambda: je.sensitivity(model, {"rate": 3}, {}, [1], of="X", wrt="rate", runs=9999, seed=1),
    lambda: loglik({"rate": 3}, jax.random.key(0)),
]
for call in calls:
    used.clear()
    on_all = call()
    assert used == {0, 1}, used
    used.clear()
    with jax.default_device(jax.devices()[1]):
        assert np.allclose(call(), on_all, rtol=1e-12)
    assert used == {1}, used
"""


@pytest.mark.slow
def test_calls_use_all_devices_or_the_default_one():
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment, check=True)
