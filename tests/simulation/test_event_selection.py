import jax
import numpy as np
import pytest

from jaxepi._simulation.event_selection import search

LANES = 4096


@pytest.mark.parametrize(
    "sizes", [(1, 3), (32, 33), (100, 2), pytest.param((1100,), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_evenly_spaced_draws_fall_in_proportion_to_the_rates(sizes, backend, x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    # Whole rates that sum to the number of lanes make the counts exact. Many of them are zero.
    random = np.random.default_rng(0)
    weights = random.random(sum(sizes)) * (np.arange(sum(sizes)) % 3 > 0)
    rates = random.multinomial(LANES, weights / weights.sum())
    flows = np.split(np.repeat(rates[:, None] * 1.0, LANES, 1), np.cumsum(sizes)[:-1])
    compiled = jax.jit(lambda flows, uniform: search(flows, uniform))

    total, channel = compiled(flows, (np.arange(LANES) + 0.5) / LANES)
    assert (total == LANES).all()
    np.testing.assert_array_equal(np.bincount(channel.astype(int), minlength=len(rates)), rates)

    rough = [flow * random.random(flow.shape) for flow in flows]
    _, channel = compiled(rough, np.resize([2.0**-53, 1 - 2.0**-53], LANES))
    assert (channel >= 0).all() and (rates[channel.astype(int)] > 0).all()

    flows[0][0, 7] = -1e-9
    assert np.flatnonzero(np.isnan(compiled(flows, np.full(LANES, 0.5))[0])).tolist() == [7]
