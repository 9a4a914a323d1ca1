import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.laws import FALSE_ALARM, assert_law, law_p_value
from support.small_models import RECOVERY
from support.studies import ARGUMENTS

import jaxepi as je

RUNS = 6000
MIXING = je.Model(
    {"arrival": "-> X"}, lambda x, p, t: [p.matrix[:, 0]], strata={"age": ["young", "old"]}
)


def recover(params, initial, runs=RUNS, **options):
    return je.simulate(RECOVERY, params, initial, [0, 1], runs=runs, seed=4, **options)


@pytest.fixture(scope="module")
def grid():
    return recover({"gamma": je.Sweep([0.5, 2])}, {"I": je.Sweep([10, 20, 30])})


def test_sweeps_span_a_grid_whose_points_have_their_own_laws(grid):
    assert grid["I"].dims == ("gamma", "initial_I", "run", "time")
    for gamma in (0.5, 2):
        for start in (10, 20, 30):
            left = grid["I"].sel(gamma=gamma, initial_I=start, time=1)
            assert_law(left, stats.binom.pmf(range(start + 1), start, np.exp(-gamma)))
    assert law_p_value(left, stats.binom.pmf(range(31), 30, np.exp(-1.5))) < FALSE_ALARM


@pytest.mark.slow
def test_a_point_has_the_runs_of_the_call_without_sweeps(grid):
    point = grid.sel(gamma=2, initial_I=20, drop=True)
    assert point.equals(recover({"gamma": 2}, {"I": 20}))
    # With common random numbers, a faster rate takes every run further.
    assert (grid["I"].diff("gamma") <= 0).all()


def test_sweeps_that_share_a_dim_move_together_under_their_labels(grid, tmp_path):
    gamma = je.Sweep({"slow": 0.5, "fast": 2, "large": 2}, dim="case")
    cases = recover({"gamma": gamma}, {"I": je.Sweep([10, 10, 30], dim="case")})
    assert cases["I"].dims == ("case", "run", "time")
    assert cases["initial_I"].values.tolist() == [10, 10, 30]
    for label, gamma, start in [("slow", 0.5, 10), ("large", 2, 30)]:
        np.testing.assert_array_equal(cases.I.sel(case=label), grid.I.loc[gamma, start])
    cases.to_netcdf(tmp_path / "cases.nc")
    assert xr.load_dataset(tmp_path / "cases.nc").identical(cases)


@pytest.mark.slow
def test_initial_as_a_function_follows_the_sweep(grid):
    params = {"gamma": je.Sweep([0.5, 2]), "half": je.Sweep([5, 10, 15])}
    np.testing.assert_array_equal(recover(params, lambda p: {"I": 2 * p.half}).I, grid.I)


@pytest.mark.slow
def test_a_sweep_of_matrices():
    matrices = {"rising": [[1, 9], [3, 9]], "falling": [[2, 9], [0, 9]]}
    counts = je.simulate(MIXING, {"matrix": je.Sweep(matrices)}, {}, [1], runs=RUNS)["X"]
    assert counts.dims == ("matrix", "run", "time", "age")
    assert_law(counts.sel(matrix="rising", age="old"), stats.poisson.pmf(range(20), 3))
    assert (counts.sel(matrix="falling", age="old") == 0).all()


def test_a_per_run_array_gives_run_k_its_kth_value(grid, tmp_path):
    pick = xr.DataArray(np.arange(RUNS) % 3 % 2, dims="run")
    gamma = np.resize(np.array([0.5, 2])[pick], 2 * RUNS)
    mixed = recover({"gamma": je.PerRun(gamma)}, {"I": je.Sweep([10, 20, 30])})
    np.testing.assert_array_equal(
        mixed["I"], grid["I"].isel(gamma=pick).transpose(*mixed["I"].dims)
    )
    np.testing.assert_array_equal(mixed["gamma"], gamma[:RUNS])
    mixed.to_netcdf(tmp_path / "mixed.nc")
    assert xr.load_dataset(tmp_path / "mixed.nc").identical(mixed)


@pytest.mark.slow
def test_per_run_functions_draw_apart_and_whatever_the_number_of_runs():
    inputs = (
        {"gamma": je.PerRun(jax.random.exponential)},
        {"I": je.PerRun(lambda key: 5 + 4 * (jax.random.exponential(key) > np.log(2)))},
    )
    paths = recover(*inputs)
    assert recover(*inputs, runs=4000).equals(paths.isel(run=slice(4000)))
    np.testing.assert_array_equal(paths["initial_I"], paths["I"].sel(time=0))
    # exp(-gamma) is uniform, so the number left is too, unless the two draws share a key.
    law = (stats.randint.pmf(range(10), 0, 6) + stats.randint.pmf(range(10), 0, 10)) / 2
    assert_law(paths["I"].sel(time=1), law)


def test_a_failure_names_its_point_and_keeps_the_others(grid):
    with pytest.raises(
        je.SimulationError, match=r"run 0 at gamma = -1.0, initial_I = 10"
    ) as caught:
        recover({"gamma": je.Sweep([0.5, -1])}, {"I": je.Sweep([10, 20, 30])})
    partial = caught.value.partial["I"]
    np.testing.assert_array_equal(partial.sel(gamma=0.5), grid["I"].sel(gamma=0.5))
    assert partial.sel(gamma=-1).isnull().all()


@pytest.mark.slow
def test_a_failure_in_a_swept_summary_keeps_the_other_points():
    params = ARGUMENTS["params"] | {"beta": je.Sweep([1, 2, -3])}
    with pytest.raises(je.SimulationError, match="at beta = -3") as caught:
        je.summarize(**ARGUMENTS | {"params": params})
    partial = caught.value.partial
    assert partial.attrs["runs"].tolist() == [ARGUMENTS["runs"]] * 2 + [0]
    assert partial["I"].sel(stat="mean").isnull().values.tolist() == [[False] * 3] * 2 + [
        [True] * 3
    ]


@pytest.mark.parametrize(
    ("params", "initial", "message"),
    [
        ({"gamma": 1, "gama": je.Sweep([1, 2])}, {"I": 1}, "'gama' is varied.*'gamma'"),
        ({"gamma": je.Sweep([1, 2], "a")}, {"I": je.Sweep([1], "a")}, "move together"),
        ({"gamma": je.Sweep([1, 2], "time")}, {"I": 1}, "already use the name 'time'"),
        ({"gamma": je.Sweep([1, np.nan])}, {"I": 1}, "'gamma' hold NaN"),
        ({"gamma": 1}, {"I": je.Sweep([1, 2.5])}, r"At initial_I = 2.5: .*whole number"),
        ({"gamma": je.PerRun([1, 2])}, {"I": 1}, "2 values for 6000 runs"),
        ({"gamma": 1}, {"I": je.PerRun(np.arange(RUNS) - 1.0)}, "holds -1.0"),
        ({"gamma": 1}, {"I": je.PerRun(jax.random.uniform)}, "whole number"),
        ({"gamma": je.PerRun(lambda: 1)}, {"I": 1}, "function of a PerRun"),
        ({"gamma": je.PerRun(lambda key: float(jax.random.uniform(key)))}, {"I": 1}, "PerRun"),
        ({"gamma": je.PerRun(lambda key: np.random.default_rng().random())}, {"I": 1}, "its key"),
    ],
)
def test_bad_variation_is_refused(params, initial, message):
    with pytest.raises(je.ModelError, match=message):
        recover(params, initial)
