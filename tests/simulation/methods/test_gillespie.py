import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import laws, sir_reference
from support.small_models import INFLOW, RECOVERY, SIR

import jaxepi as je

RUNS = 20_000
PARAMS, INITIAL = {"beta": 2, "gamma": 1, "N": 100}, {"S": 99, "I": 1}


def sir_outbreaks(beta, gamma, population, infected=1, runs=10**6):
    params = {"beta": beta, "gamma": gamma, "N": population}
    return je.outbreaks(SIR, params, {"S": population - infected, "I": infected}, runs=runs)


def poisson(mean):
    return stats.poisson.pmf(np.arange(int(2 * mean) + 30), mean)


def test_kendalls_final_size_and_duration():
    runs = sir_outbreaks(21, 10, 21)
    laws.assert_law(runs.final_size, sir_reference.final_size_law(1, 10, 20, 1))
    laws.assert_cdf(runs.duration, *sir_reference.duration_cdf(1, 10, 20, 1, 1.5, 60))
    laws.assert_mean(runs.final_size - 1, 7.969677)
    laws.assert_mean(runs.duration, 0.2986328)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "population", "mean"),
    [(0.5, 1000, 1.992146), (1, 1000, 13.852105), (2, 1000, 397.066230), (10, 20, 17.976178)],
)
def test_hernandezs_final_sizes(beta, population, mean):
    sizes = sir_outbreaks(beta, 1, population).final_size
    laws.assert_law(sizes, sir_reference.final_size_law(beta / population, 1, population - 1, 1))
    laws.assert_mean(sizes, mean)


@pytest.mark.slow
@pytest.mark.parametrize(("infected", "mean"), [(1, 5.251365), (5, 8.606107)])
def test_hernandezs_durations(infected, mean):
    durations = sir_outbreaks(2, 1, 100, infected).duration
    laws.assert_cdf(
        durations, *sir_reference.duration_cdf(0.02, 1, 100 - infected, infected, 20, 40)
    )
    laws.assert_mean(durations, mean)


def test_a_rate_two_percent_off_is_caught():
    runs = sir_outbreaks(21 * 1.02, 10, 21)
    law = sir_reference.final_size_law(1, 10, 20, 1)
    assert laws.law_p_value(runs.final_size, law) < laws.FALSE_ALARM
    with pytest.raises(AssertionError):
        laws.assert_cdf(runs.duration * 1.02, *sir_reference.duration_cdf(1.02, 10, 20, 1, 1.5, 60))


def test_peak_and_its_time():
    # From S = I = 1 with both rates 1, half of the runs infect, after an exponential of rate 2.
    runs = sir_outbreaks(2, 1, 2, runs=RUNS)
    laws.assert_law(runs.peak, [0, 0.5, 0.5])
    assert (runs.peak_time[runs.peak == 1] == 0).all()
    points = np.linspace(0.1, 2, 20)
    laws.assert_cdf(runs.peak_time[runs.peak == 2], points, 1 - np.exp(-2 * points))


@pytest.mark.slow
def test_peak_is_the_top_of_the_path():
    runs = je.outbreaks(SIR, PARAMS, INITIAL, runs=300, seed=5)
    times = np.unique(runs.peak_time)
    paths = je.simulate(SIR, PARAMS, INITIAL, times, runs=300, seed=5).I
    assert (paths.max("time") == runs.peak).all()
    assert (paths.idxmax("time") == runs.peak_time).all()


@pytest.mark.slow
def test_a_save_never_shows_a_later_event():
    infected = je.simulate(RECOVERY, {"gamma": 0.001}, {"I": 1}, [0, 1, 1e6], runs=10**6).I.values
    assert infected[:, 0].all() and not infected[:, 2].any()
    laws.assert_law(infected[:, 1], [1 - 0.9990005, 0.9990005])


@pytest.mark.slow
def test_uneven_save_times():
    paths = je.simulate(INFLOW, {"rate": 10}, {}, [0, 0.5, 0.9], runs=RUNS)
    assert not paths.X[:, 0].any()
    laws.assert_law(paths.X[:, 1], poisson(5))
    laws.assert_law(paths.X[:, 2], poisson(9))
    laws.assert_law(paths.inflow[:, 2], poisson(4))


@pytest.mark.slow
def test_the_path_does_not_depend_on_the_save_times():
    fine = np.linspace(0, 10, 1001)
    few, many = (
        je.simulate(SIR, PARAMS, INITIAL, t, runs=500, seed=3) for t in (fine[::100], fine)
    )
    assert few[["S", "I"]].equals(many[["S", "I"]].sel(time=few.time))


@pytest.mark.slow
@pytest.mark.parametrize("times", [[0, 1, 2], range(3), pd.Index([0, 1, 2]), np.arange(3)])
def test_times_of_any_type(times):
    def run(times):
        return je.simulate(INFLOW, {"rate": 3}, {}, times, runs=RUNS, seed=1)

    assert run(times).identical(run(np.array([0.0, 1.0, 2.0])))


@pytest.mark.slow
def test_the_clock_does_not_stall_late():
    times = 2**20 + np.array([0, 0.5, 1])
    paths = je.simulate(INFLOW, {"rate": 1000}, {}, times, t0=2**20, runs=RUNS)
    laws.assert_law(paths.X[:, -1], poisson(1000))


@pytest.mark.slow
@pytest.mark.parametrize("start", [67_000_001, 10**10 + 1, 10**15 - 1001])
def test_large_counts_are_exact(start):
    paths = je.simulate(INFLOW, {"rate": 1}, {"X": start}, [0, 50, 100], runs=RUNS)
    assert paths.X.dtype == np.int64
    laws.assert_law(paths.X[:, -1] - start, poisson(100))


@pytest.mark.slow
@pytest.mark.parametrize("rare", [0, 1])
def test_a_rare_event_beside_a_flood(rare):
    # One unit of time is shared out among the runs: 3e8 events in all, of which 30 are rare.
    model = je.Model({"a": "-> A", "b": "-> B"}, lambda x, p, t: p.rates)
    rates = np.where(np.arange(2) == rare, 1, 1e7)
    paths = je.simulate(model, {"rates": rates}, {}, [30 / 8192], runs=8192)
    low, high = stats.poisson.interval(1 - laws.FALSE_ALARM, 30)
    assert 0 < low <= paths["AB"[rare]].sum() <= high


@pytest.mark.slow
def test_a_constant_rate_stops_at_an_empty_source():
    model = je.Model(
        {"vaccination": "S -> V", "infection": "A -> I"},
        lambda x, p, t: [5, x.A * x.I / (x.A + x.I)],
    )
    paths = je.simulate(model, {}, {"S": 3}, [100], runs=50)
    assert (paths.V == 3).all() and not paths[["S", "A", "I"]].to_dataarray().any()


@pytest.mark.slow
def test_duration_of_pure_recovery():
    runs = je.outbreaks(RECOVERY, {"gamma": 1}, {"I": 10}, runs=RUNS, t0=5)
    laws.assert_mean(runs.duration, 2.928968)
    stopped = je.outbreaks(RECOVERY, {"gamma": 1}, {"I": 10}, runs=RUNS, until=2)
    laws.assert_law(stopped.extinct.astype(int), [0.7664, 0.2336])
    assert stopped.duration.mean() == np.inf
    assert (np.isinf(stopped.duration) == (stopped.I > 0)).all()


@pytest.mark.slow
def test_an_infection_that_cannot_end_has_infinite_duration():
    runs = je.outbreaks(RECOVERY, {"gamma": 0}, {"I": 10}, runs=RUNS)
    assert np.isinf(runs.duration).all() and not runs.extinct.any()


@pytest.mark.slow
def test_an_outbreak_ends_at_extinction_though_births_go_on():
    model = je.Model({"birth": "-> S", "death": "I ->"}, lambda x, p, t: [1, x.I], infected=["I"])
    runs = je.outbreaks(model, {}, {"I": 1}, runs=RUNS)
    laws.assert_law(runs.S, 0.5 ** np.arange(1, 40))
    assert not je.outbreaks(model, {}, {}, runs=RUNS)[["S", "duration"]].to_dataarray().any()


@pytest.mark.slow
def test_a_run_does_not_depend_on_how_many_there_are():
    many = je.outbreaks(SIR, PARAMS, INITIAL, runs=100_000, seed=17)
    for runs in (2, 20):
        assert je.outbreaks(SIR, PARAMS, INITIAL, runs=runs, seed=17).equals(
            many.isel(run=slice(runs))
        )


sides = st.dictionaries(st.sampled_from("ABC"), st.integers(1, 3), max_size=2)
reactions = st.lists(st.tuples(sides, sides).filter(any), min_size=1, max_size=8)


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(reactions, st.lists(st.integers(0, 6), min_size=3, max_size=3), st.booleans())
def test_random_models_keep_their_books(reactions, counts, records_states):
    def text(side):
        return " + ".join(f"{multiple} {name}" for name, multiple in side.items())

    model = je.Model(
        {f"r{k}": f"{text(left)} -> {text(right)}" for k, (left, right) in enumerate(reactions)},
        lambda x, p, t: [1 + k + x.A / (1 + x.A) for k in range(len(reactions))],
        compartments=["A", "B", "C"],
        # With an intervention the states are recorded, rather than added up from the events.
        interventions=[je.At(0.5, lambda x, p, t: {})] * records_states,
    )
    paths = je.simulate(
        model, {}, dict(zip("ABC", counts, strict=True)), [0, 1, 3], runs=40, seed=0
    )
    for name, count in zip("ABC", counts, strict=True):
        change = sum(
            (right.get(name, 0) - left.get(name, 0)) * paths[f"r{k}"].cumsum("time").values
            for k, (left, right) in enumerate(reactions)
        )
        assert (paths[name] >= 0).all() and (paths[name].values == count + change).all()
