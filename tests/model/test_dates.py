"""Dates as times. Arrivals at a constant rate count the days, which the calendar gives."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je

ORIGIN = "2028-02-26"
DATES = ["2028-02-28", "2028-03-01", "2029-03-01"]
DAYS = [2.0, 4.0, 369.0]  # 2028 is a leap year.
UNDATED = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.rate], infected=["X"])
MODEL = UNDATED.replace(origin=ORIGIN)
PARAMS = {"rate": 0.01}
PROBLEM = MODEL, PARAMS, {}


def assert_dated(result, dates=DATES, times=DAYS):
    np.testing.assert_allclose(result["time"], times, rtol=1e-15)
    assert result["date"].dims == ("time",)
    np.testing.assert_array_equal(result["date"], np.array(dates, "datetime64[us]"))


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        np.array(DATES),
        np.array(DATES, "datetime64[D]"),
        np.array(DATES, "datetime64[ns]"),
        list(np.array(DATES, "datetime64[ns]")),
        list(map(datetime.date.fromisoformat, DATES)),
        tuple(map(datetime.datetime.fromisoformat, DATES)),
        list(map(pd.Timestamp, DATES)),
        pd.DatetimeIndex(DATES),
        pd.DatetimeIndex(DATES, tz="America/New_York"),
        pd.PeriodIndex(DATES, freq="D"),
        pd.Series(DATES),
        pd.Series(pd.DatetimeIndex(DATES)),
        xr.DataArray(pd.DatetimeIndex(DATES)),
        ["28 Feb 2028", datetime.date(2028, 3, 1), "2029/03/01"],
        DAYS,
    ],
)
def test_dates_of_every_type_count_the_leap_day(dates):
    path = je.ode(*PROBLEM, dates)
    assert_dated(path)
    np.testing.assert_allclose(path["X"], 0.01 * np.array(DAYS))


@pytest.mark.slow
@pytest.mark.parametrize("call", [je.simulate, je.summarize, je.kolmogorov, je.linear_noise])
def test_a_call_by_date_is_the_call_by_number(call, tmp_path):
    options = {"runs": 10, "seed": 1} if call in (je.simulate, je.summarize) else {}
    arguments = MODEL, {"rate": je.Sweep([0.01, 0.02])}, {}
    result = call(*arguments, DATES, t0="2028-02-27", **options)
    assert_dated(result)
    xr.testing.assert_identical(result, call(*arguments, DAYS, t0=1, **options))
    result.to_netcdf(tmp_path / "result.nc")
    assert_dated(xr.load_dataset(tmp_path / "result.nc"))


@pytest.mark.slow
def test_the_other_calls_take_dates():
    assert_dated(je.sensitivity(*PROBLEM, DATES, of="X", wrt=["rate"], runs=2000, seed=1))
    ends = je.outbreaks(MODEL, PARAMS, {"X": 1}, runs=2, t0="2028-02-27", until="2028-03-01")
    assert (ends.attrs["t0"], ends.attrs["until"]) == (1, 4)
    with jax.enable_x64(True):
        path = je.pure.ode(*PROBLEM, DATES, t0="2028-02-27")
        space = je.pure.state_space(*PROBLEM, times=DATES)
        law = je.pure.kolmogorov(space, PARAMS, DATES, t0="2028-02-27")
        for found in (path, law):
            np.testing.assert_allclose(found.values["X"], 0.01 * (np.array(DAYS) - 1), rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_keeps_its_dates_and_knows_its_origin(tmp_path):
    options = {"runs": 10, "seed": 1, "checkpoint": tmp_path / "study"}
    first, again = (je.simulate(*PROBLEM, DAYS, **options) for _ in range(2))
    assert_dated(again)
    xr.testing.assert_identical(first, again)
    with pytest.raises(je.ModelError, match="origin"):
        je.simulate(MODEL.replace(origin="2028-01-01"), PARAMS, {}, DAYS, **options)


@pytest.mark.parametrize(
    ("unit", "days"), [("hours", 1 / 24), ("weeks", 7), ("months", 30.4375), ("years", 365.25)]
)
def test_a_unit_has_a_fixed_length(unit, days):
    path = je.ode(MODEL.replace(unit=unit), PARAMS, {}, DATES)
    assert_dated(path, times=np.array(DAYS) / days)


def test_dates_are_read_on_the_clock_of_the_origin():
    model = MODEL.replace(origin=pd.Timestamp("2028-03-25", tz="Europe/London"))
    # The clocks go forward on 26 March, so this is midnight in London.
    path = je.ode(model, PARAMS, {}, ["2028-03-26", "2028-03-26T23:00Z", "2028-03-28"])
    assert_dated(path, ["2028-03-26", "2028-03-27", "2028-03-28"], [1, 2, 3])


@pytest.mark.slow
def test_breaks_and_interventions_keep_their_dates_under_another_origin():
    at = je.At(["2028-03-01", "2028-02-29"], lambda x, p, t: {"X": x.X + 1})
    model = MODEL.replace(breaks=["2028-03-04"], interventions=[at])
    assert (model.breaks, model.interventions[0].time) == ((7,), (3, 4))
    assert model.replace(breaks=pd.DatetimeIndex([])).breaks == ()
    moved = model.replace(origin="2028-02-19", unit="weeks")
    assert (moved.breaks, moved.interventions[0].time) == ((2,), (10 / 7, 11 / 7))
    np.testing.assert_allclose(je.ode(moved, {"rate": 0}, {}, DATES)["X"], [0, 2, 2])


def observe(x, p, t):
    return {"reports": je.observations.Poisson(x.arrival)}


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: je.ode(UNDATED, PARAMS, {}, DATES),
        lambda: je.simulate(UNDATED, PARAMS, {}, pd.DatetimeIndex(DATES)),
        lambda: je.kolmogorov(UNDATED, PARAMS, {}, DAYS, t0=ORIGIN),
        lambda: je.outbreaks(UNDATED, PARAMS, {}, runs=2, until=datetime.date(2028, 3, 1)),
        lambda: UNDATED.replace(breaks=DATES),
        lambda: UNDATED.replace(interventions=[je.At(ORIGIN, lambda x, p, t: {"X": 0})]),
        lambda: je.likelihood.Deterministic(UNDATED, {}, {"date": DATES, "reports": DAYS}, observe),
    ],
)
def test_a_date_needs_an_origin(attempt):
    with pytest.raises(je.ModelError, match="no origin"):
        attempt()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2028-02-28", "2029-02-29"], "'2029-02-29', which is no date"),
        (["03/04/2028"], "ambiguous"),
        (["2028-02-28", 5], "only dates or only numbers"),
        (pd.DatetimeIndex(["2028-02-28", None]), "missing date"),
        (pd.period_range("2028-03", periods=2, freq="M"), "first day or its last"),
        (DATES[::-1], r"4 \(2028-03-01\) follows 369 \(2029-03-01\)"),
        (["2028-02-25"], r"\(2028-02-25\), before t0 = 0 \(2028-02-26\)"),
        (pd.to_timedelta([1, 2], "D"), "numbers"),
    ],
)
def test_bad_dates_are_refused(times, message):
    with pytest.raises(je.ModelError, match=message):
        je.ode(*PROBLEM, times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": 2028}, "origin must be one date"),
        ({"unit": "fortnights"}, "unit"),
        ({"derived": {"date": lambda x, p, t: x.X}}, "coordinate 'date'"),
    ],
)
def test_a_bad_calendar_is_refused(options, message):
    with pytest.raises(je.ModelError, match=message):
        MODEL.replace(**options)


@pytest.mark.slow
def test_failures_and_warnings_give_the_date():
    failing = MODEL.replace(interventions=[je.At("2028-02-29", lambda x, p, t: {"X": -1.0})])
    for call in (je.simulate, je.ode, je.kolmogorov):
        with pytest.raises((je.ModelError, je.SimulationError), match=r"3 \(2028-02-29\)"):
            call(failing, PARAMS, {}, DATES)
    short = MODEL.replace(rates=lambda x, p, t: [p.daily[jnp.floor(t).astype(int)]])
    with pytest.warns(RuntimeWarning, match="2028-02-29"):
        je.ode(short, {"daily": np.ones(3)}, {}, ["2028-03-01"])


WEEKS, REPORTS = ["2028-03-11", "2028-03-18", "2028-03-25"], [3, 9, 6]


def log_likelihood(data, **options):
    return je.likelihood.Deterministic(MODEL, {}, data, observe, **options)({"rate": 1.0})


@pytest.mark.parametrize(
    "data",
    [
        {"time": WEEKS, "reports": REPORTS},
        {"date": pd.DatetimeIndex(WEEKS), "reports": REPORTS},
        pd.DataFrame({"date": WEEKS, "reports": REPORTS}),
        pd.DataFrame({"reports": REPORTS}, pd.DatetimeIndex(WEEKS)),
    ],
)
def test_a_likelihood_finds_the_dates_of_its_data(data):
    expected = stats.poisson.logpmf(REPORTS, 7).sum()
    assert log_likelihood(data, t0="2028-03-04") == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{"origin": ORIGIN}, {}, {"origin": "2028-01-01"}, {"unit": "weeks"}]
)
def test_a_file_counts_from_the_origin_of_the_model(options, tmp_path):
    pd.DataFrame({"date": WEEKS, "reports": REPORTS}).to_csv(tmp_path / "cases.csv", index=False)
    data = je.read_data(tmp_path / "cases.csv", **options)
    # The first report covers its own week, and not the two since the origin.
    assert log_likelihood(data) == pytest.approx(stats.poisson.logpmf(REPORTS, 7).sum())


def test_times_that_contradict_their_dates_are_refused():
    with pytest.raises(je.ModelError, match="2028-03-18"):
        log_likelihood({"time": [14, 15, 28], "date": WEEKS, "reports": REPORTS})


@pytest.mark.slow
def test_what_a_likelihood_reports_has_dates():
    data = {"date": WEEKS, "reports": REPORTS}
    fit = je.fit(je.likelihood.Deterministic(MODEL, {}, data, observe), {"rate": 1.0})
    particle = je.likelihood.Particle(MODEL, {}, data, observe, particles=100)
    for result in (fit.predict(), particle.diagnose({"rate": 1.0}, jax.random.key(0), runs=2)):
        assert_dated(result, WEEKS, [14, 21, 28])
    assert je.plot.fit(fit).get_xlabel() == "date"


@pytest.mark.slow
def test_plots_draw_dates_and_take_them():
    from matplotlib import dates, pyplot

    paths, law = je.simulate(*PROBLEM, DATES, runs=10), je.kolmogorov(*PROBLEM, DATES)
    summary = je.summarize(*PROBLEM, DATES, runs=10)
    for ax in (
        je.plot.paths(paths, "X"),
        je.plot.bands(summary, "X"),
        je.plot.means(law, je.ode(*PROBLEM, DATES), "X"),
        je.plot.marginal(law, "X"),
        je.plot.exact_vs_simulated(law, summary, "X"),
    ):
        first, last = ax.get_xlim()
        assert first <= dates.datestr2num(DATES[0]) < dates.datestr2num(DATES[-1]) <= last
        assert ax.get_xlabel() == "date" and last - first < 1000
    ax = je.plot.exact_vs_simulated(law, paths, "X", time="2028-03-01")
    assert ax.get_xlabel() == "X at 2028-03-01"
    with pytest.raises(je.ModelError, match="nearest is 2028-03-01"):
        je.plot.exact_vs_simulated(law, paths, "X", time="2028-03-02")
    pyplot.close("all")
