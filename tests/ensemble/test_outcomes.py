"""`outcomes` is the same function applied to the runs of `simulate`."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxepi as je

SIR = je.models.sir()
PARAMS, INITIAL = {"beta": 2.0, "gamma": 1.0, "N": 50, "beds": 8}, {"S": 48, "I": 2}
TIMES = np.arange(10.0)
OF = {
    "peak": lambda path, p: path.I.max(),
    "peak_day": lambda path, p: path.time[path.I.argmax()],
    "overflow": lambda path, p: (p.beds < path.I).any(),
    "so_far": lambda path, p: path.infection.cumsum(),
}


def outcomes(of=OF, model=SIR, params=PARAMS, **options):
    return je.outcomes(model, params, INITIAL, TIMES, of=of, **{"runs": 40, "seed": 3} | options)


def check_against_simulate(found, params, beds, **options):
    params = {name: value for name, value in params.items() if name != "beds"}
    paths = je.simulate(SIR, params, INITIAL, TIMES, runs=40, seed=3, **options)
    expected = {
        "peak": paths["I"].max("time"),
        "peak_day": paths["I"].idxmax("time"),
        "overflow": (paths["I"] > beds).any("time"),
        "so_far": paths["infection"].cumsum("time"),
    }
    for name, values in expected.items():
        assert (found[name] == values).all()
        assert found[name].dtype == values.dtype


def test_it_equals_simulate_and_keeps_types(tmp_path):
    found = outcomes()
    check_against_simulate(found, PARAMS, 8)
    assert found["peak"].dims == ("run",) and found["so_far"].dims == ("run", "time")
    found.to_netcdf(tmp_path / "runs.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "runs.nc"), found)


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.Gillespie(), je.Langevin(0.1)], ids=repr)
def test_sweeps_and_draws_reach_the_functions(method):
    params = PARAMS | {
        "beta": je.Sweep([1.5, 3.0]),
        "gamma": je.PerRun(lambda key: jax.random.uniform(key, minval=0.5, maxval=1.5)),
        "beds": je.Sweep([4, 8, 16]),
    }
    found = outcomes(params=params, method=method)
    assert found["peak"].dims == ("beta", "beds", "run") and found["gamma"].dims == ("run",)
    check_against_simulate(found, params, found["beds"], method=method)


@pytest.mark.slow
def test_a_checkpoint_knows_the_functions(tmp_path):
    outcomes(runs=25, checkpoint=tmp_path)
    with ThreadPoolExecutor(1) as executor:
        resumed = outcomes(checkpoint=tmp_path, executor=executor)
    xr.testing.assert_identical(resumed, outcomes())
    xr.testing.assert_identical(je.open_checkpoint(tmp_path), resumed)
    with pytest.raises(je.ModelError, match=r"differs in: of\['peak'\]\. "):
        outcomes(OF | {"peak": lambda path, p: path.R.max()}, checkpoint=tmp_path)


@pytest.mark.slow
def test_the_finished_runs_survive_a_failure():
    with pytest.raises(je.SimulationError, match="max_events") as caught:
        outcomes(max_events=30)
    partial = caught.value.partial
    assert 0 < partial.sizes["run"] < 40
    xr.testing.assert_equal(partial, outcomes().sel(run=partial["run"]))


@pytest.mark.slow
def test_dates(tmp_path):
    of = {
        "peak_date": lambda path, p: path.date[path.I.argmax()],
        "first_full": lambda path, p: path.date[(path.I > 8).argmax()].where((path.I > 8).any()),
        "in_march": lambda path, p: (path.infection * (path.date >= "2028-03-01")).sum(),
    }
    found, plain = outcomes(of, SIR.replace(origin="2028-02-27"), checkpoint=tmp_path), outcomes()
    days = (found["peak_date"] - np.datetime64("2028-02-27")) / np.timedelta64(1, "D")
    np.testing.assert_array_equal(days, plain["peak_day"])
    np.testing.assert_array_equal(found["first_full"].notnull(), plain["overflow"])
    np.testing.assert_array_equal(found["in_march"], plain["so_far"][:, -1] - plain["so_far"][:, 2])
    xr.testing.assert_identical(je.open_checkpoint(tmp_path), found)
    found.to_netcdf(tmp_path / "runs.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "runs.nc"), found)


@pytest.mark.slow
def test_arrays_over_strata_and_over_new_dimensions():
    model = je.Model(
        {"admission": "-> H", "discharge": "H ->"},
        lambda x, p, t: [jnp.full((2, 2), p.r), x.H],
        strata={"age": ["young", "old"], "region": ["a", "b"]},
        derived={"all": lambda x, p, t: x.admission.sum()},
    )
    of = {
        "peak": ("region", lambda path, p: path.H.sum(1).max(0)),
        "on_day": lambda path, p: path.H[p.day],
        "halves": (["half"], lambda path, p: path.all.reshape(2, 5).sum(1)),
        "constant": lambda path, p: 1,
    }
    arguments = model, {"r": 2.0, "day": 4}, {}, TIMES
    found = je.outcomes(*arguments, of=of, runs=6, seed=1)
    paths = je.simulate(*arguments, runs=6, seed=1)
    xr.testing.assert_equal(found["peak"], paths["H"].sum("age").max("time"))
    xr.testing.assert_equal(found["on_day"], paths["H"].isel(time=4, drop=True))
    np.testing.assert_array_equal(found["halves"][:, 1], paths["all"][:, 5:].sum("time"))
    assert found["constant"].values.tolist() == [1] * 6


@pytest.mark.parametrize(
    ("of", "message"),
    [
        ({}, "of must be a dict"),
        ({"a": 3}, r"of\['a'\] must be a function"),
        ({"a": lambda path, p: path.infections.sum()}, "'infection'"),
        ({"a": lambda path, p: max(path.I)}, "Python `if`"),
        ({"a": lambda path, p: None}, "must return a real number"),
        ({"a": lambda path, p: path.I[:3]}, "does not tell which dimensions"),
        ({"a": ("time", lambda path, p: path.I[:3])}, "3 values along 'time'"),
        ({"a": lambda path, p: np.random.default_rng().normal()}, "gives another result"),
        ({"run": OF["peak"]}, "'run' needs another name"),
        ({"_finished": OF["peak"]}, "cannot name an outcome"),
    ],
)
def test_bad_functions_are_refused(of, message):
    with pytest.raises(je.ModelError, match=message):
        outcomes(of)


@pytest.mark.slow
def test_tables_and_indices_in_the_functions_are_checked():
    of = {"overflow": lambda path, p: (p.beds(path.time) < path.I).any()}
    plans = {"few": je.Table([8, 8], [0, 5]), "none": je.Table([0, 0, 0], [0, 4, 8])}
    found = outcomes(of, params=PARAMS | {"beds": je.Sweep(plans, dim="plan")})
    np.testing.assert_array_equal(found["overflow"].sel(plan="few"), outcomes()["overflow"])
    assert found["overflow"].sel(plan="none").all()
    with pytest.raises(je.ModelError, match="'beds' covers t = 0 to t = 4, but is read at t = 5"):
        outcomes(of, params=PARAMS | {"beds": je.Table([8, 8], [0, 2])})
    with pytest.warns(RuntimeWarning, match=r"of\['late'\] indexes .* at 40, but it has 10"):
        outcomes({"late": lambda path, p: path.I[p.day]}, params=PARAMS | {"day": 40})


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(je.ModelError, match="result of outcomes would take"):
        outcomes(runs=1e13)
