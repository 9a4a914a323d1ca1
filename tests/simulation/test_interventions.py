import numpy as np
import pytest
from scipy import stats
from support import laws
from support.small_models import INFLOW, RECOVERY

import jaxepi as je

RUNS = 20_000


def add(count):
    return lambda x, p, t: {"I": x.I + count}


@pytest.mark.slow
def test_an_import_happens_after_the_epidemic_has_died():
    model = RECOVERY.replace(interventions=[je.At([-1, 10], add(5))])
    paths = je.simulate(model, {"gamma": 1}, {}, [9.99, 10, 11], runs=RUNS)
    assert (paths.I[:, :2] == [0, 5]).all()
    laws.assert_law(paths.I[:, 2], stats.binom.pmf(range(6), 5, np.exp(-1)))
    laws.assert_mean(paths.I[:, 2], 1.839397)

    runs = je.outbreaks(model, {"gamma": 1}, {"I": 1}, runs=RUNS)
    assert (runs.final_size == 6).all() and (runs.peak_time == 10).all()
    points = np.linspace(0.5, 5, 10)
    laws.assert_cdf(
        runs.duration - 10, points, (1 - np.exp(-points)) ** 5 * (1 - np.exp(-10 - points))
    )
    before = je.outbreaks(model, {"gamma": 100}, {"I": 1}, runs=RUNS, until=5)
    assert before.extinct.all() and (before.final_size == 1).all()


@pytest.mark.slow
def test_duration_is_not_stretched_by_a_later_change_to_others():
    model = RECOVERY.replace(
        compartments=["I", "R", "V"], interventions=[je.At(100, je.Move("R", "V", 1))]
    )
    runs = je.outbreaks(model, {"gamma": 1}, {"I": 1}, runs=RUNS)
    laws.assert_mean(runs.duration, 1)
    assert (runs.V == 1).all()


@pytest.mark.slow
def test_moves_are_binomial_independent_and_in_listed_order():
    model = je.Model(
        {"never": "S -> V"},
        lambda x, p, t: [0 * x.S],
        compartments=["S", "V", "W"],
        strata={"age": ["a", "b"]},
        interventions=[
            je.At([0, 1], lambda x, p, t: je.Move("S", "V", p.coverage)),
            je.At(1, je.Move("V", "W", 1)),
        ],
    )
    paths = je.simulate(model, {"coverage": [0.3, 0.5]}, {"S": [20, 20]}, [0, 1], runs=RUNS)
    laws.assert_law(paths.V[:, 0, 0], stats.binom.pmf(range(21), 20, 0.3))
    laws.assert_law(paths.W[:, 1, 1], stats.binom.pmf(range(21), 20, 0.75))
    laws.assert_mean((paths.V[:, 0, 0] - 6) * (paths.V[:, 0, 1] - 10), 0)
    assert not paths.V[:, 1].any()


def test_a_lockdown_starts_and_lifts_at_its_thresholds():
    model = je.Model(
        {"rise": "-> I", "fall": "I ->"},
        lambda x, p, t: [5 * (1 - x.locked), 5 * x.locked],
        compartments=["I", "locked", "lockdowns"],
        interventions=[
            je.When(lambda x, p, t: x.locked > 0, lambda x, p, t: {"lockdowns": x.lockdowns + 1}),
            je.When(lambda x, p, t: x.I > 4, lambda x, p, t: {"locked": 1}),
            je.When(lambda x, p, t: x.I < 3, lambda x, p, t: {"locked": 0}),
        ],
        breaks=[0.7],
    )
    times = np.linspace(0, 4, 9)
    paths = je.simulate(model, {}, {"I": 5}, times, runs=2000, seed=1)
    # Events are a Poisson stream, and walk I round the cycle 5, 4, 3, 2, 3, 4.
    steps = (paths.rise + paths.fall).cumsum("time").values
    assert (paths.I.values == np.array([5, 4, 3, 2, 3, 4])[steps % 6]).all()
    assert (paths.locked.values == (steps % 6 < 3)).all()
    assert (paths.lockdowns.values == steps // 6 + 1).all()
    laws.assert_law(steps[:, -1], stats.poisson.pmf(range(80), 20))
    other_times = je.simulate(
        model, {}, {"I": 5}, [*np.linspace(0.1, 3.3, 8), 4], runs=2000, seed=1
    )
    assert other_times.I[:, -1].equals(paths.I[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("count", [-1, 0.5, np.inf])
def test_an_impossible_change_is_named(count):
    model = INFLOW.replace(
        interventions=[je.At(0, lambda x, p, t: {}), je.At(1, lambda x, p, t: {"X": p.count})]
    )
    with pytest.raises(je.SimulationError, match=r"t = 1, interventions\[1\] \(At\)"):
        je.simulate(model, {"rate": 1, "count": count}, {}, [2])


@pytest.mark.slow
def test_conditions_that_set_each_other_off_for_ever_are_stopped():
    model = INFLOW.replace(
        interventions=[
            je.When(lambda x, p, t, k=k: k == x.X, lambda x, p, t, k=k: {"X": (k - 1) % 3})
            for k in range(3)
        ]
    )
    with pytest.raises(je.SimulationError, match="keep setting each other off"):
        je.simulate(model, {"rate": 0}, {}, [1])
