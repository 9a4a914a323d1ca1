"""Parameters that are pytrees. Each model is an inflow, whose mean is its rate times the time."""

import dataclasses
import json
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import sparse, stats

import jaxepi as je

slow = pytest.mark.slow


class Pair(NamedTuple):
    first: float
    second: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Scaled:
    factor: float
    power: int = dataclasses.field(default=1, metadata={"static": True})


def rates(x, p, t):
    (weights, bias), pair, scaled = p.net["layer"], p.net["pair"], p.net["scaled"]
    return [(weights.sum() + bias + pair.first * pair.second) * scaled.factor**scaled.power]


def net(bias=1.0, power=1):
    """Its rate is (9 + bias) * 2**power."""
    return {"layer": [np.ones((1, 3)), bias], "pair": Pair(2, 3), "scaled": Scaled(2, power)}


MODEL = je.Model({"arrival": "-> X"}, rates)
TABULATED = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.doses(t)])


def rate(model, params, t=0.0):
    return model.propensities({}, params, t)[0]


def test_the_functions_get_the_structure_back():
    assert rate(MODEL, {"net": net()}) == 20
    assert rate(MODEL, {"net": net(power=2)}) == 40
    assert rate(MODEL.replace(rates=lambda x, p, t: [len(list(p))]), {"net": net(), "a": 1}) == 2


def test_a_jitted_function_is_traced_again_for_another_structure():
    model = TABULATED.replace(rates=jax.jit(TABULATED.rates))
    assert rate(model, {"doses": je.Table([1, 2], [0, 1], outside="hold")}, 5) == 2
    assert rate(model, {"doses": je.Table([1, 2], [0, 1], outside="zero")}, 5) == 0


@slow
def test_whole_trees_or_single_leaves_are_swept(tmp_path):
    whole = je.ode(MODEL, {"net": je.Sweep({"low": net(1), "high": net(2)})}, {}, [1])
    np.testing.assert_allclose(whole["X"].sel(net=["low", "high"]), [[20], [22]])
    leaf = je.ode(MODEL, {"net": net(je.Sweep([1, 2], dim="bias"))}, {}, [1])
    np.testing.assert_allclose(leaf["X"].sel(bias=[1, 2]), [[20], [22]])
    whole.to_netcdf(tmp_path / "result.nc")
    recorded = json.loads(xr.load_dataset(tmp_path / "result.nc").attrs["params"])
    assert recorded["net.layer.1"] == {"sweep": [1, 2]}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (net("one"), "'net.layer.1' must be a number"),
        (net(np.nan), "'net.layer.1' holds NaN"),
        ({}, "'net' holds no numbers"),
        (je.Sweep([net(), net(power=2)]), "must all have the same structure"),
        (je.Sweep([je.Table([1, 2], [0, 1]), 0]), "must all be Tables"),
    ],
)
def test_bad_trees_are_named(value, message):
    with pytest.raises(je.ModelError, match=message):
        je.ode(MODEL, {"net": value}, {}, [1])


@slow
def test_the_arrays_of_a_drawn_tree_come_from_one_draw():
    def draw(key):
        share = jax.random.uniform(key)
        return {"a": share, "b": 1 - share, "c": 1e12}

    model = MODEL.replace(rates=lambda x, p, t: [(p.u["a"] + p.u["b"]) * p.u["c"]])
    listed = [{"a": a, "b": 1 - a, "c": 1e12} for a in (0.1, 0.5, 0.7)]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *listed)
    for values in (draw, listed, stacked):
        runs = je.simulate(model, {"u": je.PerRun(values)}, {}, [1], runs=3, method=je.TauLeap(1))
        np.testing.assert_allclose(runs["X"], 1e12, rtol=1e-5)
        assert len(set(runs["u.a"].values)) == 3


@slow
def test_a_checkpoint_knows_a_table(tmp_path):
    def run(times):
        params = pickle.loads(pickle.dumps({"doses": je.Table([1, 2], times)}))
        return je.simulate(TABULATED, params, {}, [2], runs=10, seed=1, checkpoint=tmp_path / "c")

    xr.testing.assert_equal(run([0, 1]), run([0, 1]))
    with pytest.raises(je.ModelError, match=r"doses\.times"):
        run([0, 1.5])


@slow
def test_derivatives_by_a_table_are_the_lengths_of_its_rows(x64):
    table = je.Table([2.0, 1.0], [1, 0], outside="hold")
    slopes = je.sensitivity(
        TABULATED, {"doses": table}, {}, [3], of="X", wrt="doses", runs=20_000, seed=1
    )
    mean, stderr = slopes.values[:, 0].T
    assert (np.abs(mean - [1, 2]) < 5 * stderr).all() and (stderr < 0.05).all()

    def arrivals(table):
        return je.pure.ode(TABULATED, {"doses": table}, {}, [3.0], stiff=False).values["X"][0]

    np.testing.assert_allclose(jax.grad(arrivals)(table).values, [2, 1], rtol=1e-8)


def counted(x, p, t):
    return {"seen": je.observations.Poisson(x.arrival)}


@slow
def test_fit_estimates_a_table_a_tree_and_a_matrix():
    """Each has a row of data to itself, so its estimate is the count over the time."""

    def rates(x, p, t):
        later = jnp.where(t < 5, p.tree["rate"], (p.A @ jnp.ones(2))[0])
        return [jnp.where(t < 4, p.doses(t), later)]

    data = {"time": [2, 4, 5, 6], "seen": [10, 32, 9, 25]}
    loglik = je.likelihood.Deterministic(MODEL.replace(rates=rates), {}, data, counted)
    start = {"doses": je.Table([1, 1], [0, 2], outside="zero"), "tree": {"rate": 1.0}}
    start["A"] = sparse.csr_array([[0, 1.0], [0, 0]])
    fit = je.fit(loglik, start, bounds={"tree": (0, 100)})
    np.testing.assert_allclose(fit.estimate["doses"].values, [5, 16], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["doses"].values, np.sqrt([10, 32]) / 2, rtol=1e-3)
    assert fit.estimate["tree"] == {"rate": pytest.approx(9, rel=1e-4)}
    np.testing.assert_allclose(fit.estimate["A"].toarray(), [[0, 25], [0, 0]], rtol=1e-4)
    assert loglik(fit.params) == pytest.approx(fit.log_likelihood)
    assert "doses[t=2]" in repr(fit)
    low, high = fit.profile("tree")
    for end in (low["rate"], high["rate"]):
        drop = stats.poisson.logpmf(9, 9) - stats.poisson.logpmf(9, end)
        assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, rel=1e-2)


@slow
def test_the_exact_likelihood_takes_a_step_table():
    deaths = je.Model({"death": "X ->"}, lambda x, p, t: [p.hazard(t) * x.X])
    loglik = je.likelihood.Exact(deaths, {"X": 5}, {"time": [1, 2], "X": [4, 2]})
    found = loglik({"hazard": je.Table([0.2, 0.5, 0.9], [0, 1, 1.5])})
    assert found == pytest.approx(stats.binom.logpmf([4, 2], [5, 4], np.exp([-0.2, -0.7])).sum())


def test_a_table_that_is_too_short_for_observe_is_named():
    def observe(x, p, t):
        return {"seen": je.observations.Poisson(p.reported(t) * x.arrival)}

    loglik = je.likelihood.Deterministic(MODEL, {}, {"time": [1, 3], "seen": [4, 2]}, observe)
    with pytest.raises(je.ModelError, match=r"'reported' covers t = 0 to t = 2, but .* t = 3"):
        loglik({"net": net(), "reported": je.Table([0.5, 0.6], [0, 1])})


@slow
def test_a_named_tuple_of_numbers_is_an_array_unless_its_fields_are_read():
    model = je.Model({"arrival": "-> X"}, lambda x, p, t: [(p.a / 2).sum() + p.b.second])
    params = {"a": Pair(2, 4), "b": Pair(5, 7)}
    assert model.propensities({}, params) == pytest.approx([10])
    swept = params | {"a": je.Sweep([Pair(2, 4), Pair(0, 2)])}
    assert je.ode(model, swept, {}, [1])["X"].values.ravel() == pytest.approx([10, 8])
