import numpy as np
import pytest
from support.small_models import INFLOW, SIR

import jaxepi as je
from jaxepi._simulation import tuning

MODEL = SIR.replace(
    derived={"share": lambda x, p, t: (x.I - 30) / 7e5, "N": lambda x, p, t: x.S + x.I + x.R}
)
ARGUMENTS = (MODEL, {"beta": 2, "gamma": 1, "N": 1001}, {"S": 1000, "I": 1}, [0, 2, 5, 9, 200])
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


@pytest.fixture(scope="module")
def paths():
    return je.simulate(*ARGUMENTS, runs=40_000, seed=1)


@pytest.fixture(scope="module")
def summary():
    return je.summarize(*ARGUMENTS, runs=40_000, seed=1)


def test_moments_are_those_of_the_runs(paths, summary):
    assert summary.I.dims == ("time", "stat")
    assert " ".join(summary.stat.values) == "mean sd mean_alive sd_alive 2.5% 25% 50% 75% 97.5%"
    np.testing.assert_array_equal(summary.extinct, (paths.I == 0).mean("run"))
    for name, values in paths.items():
        alive = values.where(paths.I > 0)[:, :-1]
        for stat, expected in {
            "mean": values.mean("run"),
            "sd": values.std("run", ddof=1),
            "mean_alive": [*alive.mean("run"), np.nan],
            "sd_alive": [*alive.std("run", ddof=1), np.nan],
        }.items():
            np.testing.assert_allclose(summary[name].sel(stat=stat), expected, 1e-10, 1e-15)


def test_quantiles_are_exact_below_256_and_close_above(paths, summary):
    for name, values in paths.items():
        expected = np.quantile(values, LEVELS, axis=0, method="inverted_cdf").T
        found = summary[name].values[:, 4:]
        np.testing.assert_allclose(found, expected, rtol=0.004)
        if name != "share":
            np.testing.assert_array_equal(found[expected < 256], expected[expected < 256])
    assert (summary.N.values[:, 4:] == 1001).all()


@pytest.mark.slow
def test_an_undefined_derived_quantity_is_named():
    model = INFLOW.replace(derived={"ratio": lambda x, p, t: x.X / x.X})
    with pytest.warns(RuntimeWarning, match="'ratio'.*NaN"):
        je.summarize(model, {"rate": 1}, {}, [0], runs=2)


@pytest.mark.slow
def test_huge_counts_keep_their_deviation():
    summary = je.summarize(
        INFLOW, {"rate": 1}, {"X": 1e12}, [0, 5, 10], runs=400, seed=0, quantiles=[0.999]
    )
    paths = je.simulate(INFLOW, {"rate": 1}, {}, [0, 5, 10], runs=400, seed=0)
    assert list(summary.stat) == ["mean", "sd", "99.9%"] and "extinct" not in summary
    np.testing.assert_allclose(summary.X.sel(stat="sd"), paths.X.std("run", ddof=1), rtol=1e-4)


@pytest.mark.slow
def test_sorting_on_the_device_gives_the_same_summary(monkeypatch):
    def summarize():
        return je.summarize(INFLOW, {"rate": 50}, {}, [0, 5, 10], runs=400, seed=0)

    on_the_host = summarize()
    monkeypatch.setattr(tuning, "for_backend", lambda: tuning.GPU._replace(lanes=8, narrow_block=4))
    np.testing.assert_allclose(summarize().X, on_the_host.X, rtol=1e-12)


def _refill(x, p, t):
    return {"S": x.S + 3000}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "beta", "susceptible"),
    [
        (SIR, 2, [600, 2046]),
        (SIR, 2, [600, 2047]),
        (je.models.sis(), 40, [60, 70]),
        (SIR.replace(interventions=[je.At(3, _refill)]), 0.2, [600, 700]),
    ],
    ids=["largest tally", "one more", "more events than people", "people added"],
)
def test_counts_are_summarized_alike_whether_or_not_they_fit_a_tally(model, beta, susceptible):
    initial, times = {"S": je.Sweep(susceptible), "I": 1}, [0, 2, 45]
    arguments = (model, {"beta": beta, "gamma": 1, "N": 700}, initial, times)
    summary, paths = (call(*arguments, runs=2000, seed=1) for call in (je.summarize, je.simulate))
    np.testing.assert_array_equal(summary.extinct, (paths.I == 0).mean("run"))
    for name, values in paths.items():
        found = summary[name]
        np.testing.assert_allclose(found.sel(stat="sd"), values.std("run", ddof=1), 1e-10, 1e-12)
        alive = values.where(paths.I > 0).mean("run")
        np.testing.assert_allclose(found.sel(stat="mean_alive"), alive, 1e-12)
        expected = np.quantile(values, LEVELS, axis=1, method="inverted_cdf")
        np.testing.assert_allclose(found[..., 4:], np.moveaxis(expected, 0, -1), rtol=0.004)
