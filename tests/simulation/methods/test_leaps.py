"""ChainBinomial, TauLeap and Langevin with long steps, where each has a law of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support.laws import FALSE_ALARM, Z, assert_law, assert_mean, law_p_value
from support.methods import RUNS, run_kit, sir_problem

import jaxepi as je

CHAIN, POISSON, NORMAL = je.ChainBinomial(1), je.TauLeap(1), je.Langevin(1)
LONG_STEPS = pytest.mark.parametrize("method", [CHAIN, POISSON, NORMAL], ids=repr)
COUNTS = np.arange(2000)


@pytest.mark.slow
@pytest.mark.parametrize(("recovery", "death"), [(1, 3), (3, 1)])
def test_one_binomial_step_is_multinomial(recovery, death):
    end = run_kit(CHAIN, {"recovery": recovery, "death": death}, {"I": 1000}, [0, 0.5, 1])
    for name, rate in (("R", recovery), ("D", death)):
        chance = {1: 0.216166, 3: 0.648499}[rate]
        assert_law(end[name][:, 1], stats.binom(1000, chance).pmf(COUNTS))
        assert law_p_value(end[name][:, 1], stats.binom(1000, 1.02 * chance).pmf(COUNTS)) < 1e-9
    assert_law(end.I[:, 1], stats.binom(1000, np.exp(-2)).pmf(COUNTS))


@pytest.mark.slow
def test_binomial_draws_use_the_state_at_the_start_of_the_step():
    end = run_kit(CHAIN, {"beta": 1e9, "recovery": 1e9}, {"S": 40, "I": 2}, [0, 1, 2])
    assert ([2, 40, 0] * np.ones((RUNS, 1)) == end.I).all()


@pytest.mark.slow
@LONG_STEPS
def test_a_step_far_too_long_overdraws_nothing(method):
    paths = run_kit(method, {"recovery": 10, "death": 30, "jab": 5}, {"I": 5, "S": 3}, [0, 1, 100])
    assert (paths[list("SIRDV")].to_dataarray() >= 0).all()
    np.testing.assert_allclose(paths.I + paths.R + paths.D, 5)
    np.testing.assert_allclose(paths.V[:, -1], 3)
    assert abs(paths.D[:, 1].mean() - 3.75) < Z * np.sqrt(5 * 0.75 * 0.25 / RUNS)


@pytest.mark.slow
@LONG_STEPS
def test_a_huge_leap_keeps_its_variance_and_a_rare_flow_beside_it(method):
    end = run_kit(method, {"inflow": 1e8, "jab": 1}, {"S": 1e9, "X": 1e9}, [0, 1, 2]).isel(time=1)
    assert_mean((end["inflow"] - 1e8) / 1e4, 0)
    assert_mean((end["inflow"] - 1e8) ** 2, 1e8)
    assert_mean(end.V, 1)
    if method != NORMAL:
        assert_mean(end["inflow"] % 2, 0.5)
        assert_law(end.V, stats.poisson(1).pmf(COUNTS))


@pytest.mark.slow
@LONG_STEPS
def test_a_count_past_the_limit_is_an_error(method):
    with pytest.raises(je.SimulationError, match=r"t = 1, a count passes 1e\+15"):
        run_kit(method, {"inflow": 1e16}, {}, [0, 1, 2])


@pytest.mark.slow
def test_steps_are_equal_and_land_on_each_stop():
    # The Euler scheme's mean shows every step that it took.
    paths = run_kit(NORMAL, {"recovery": 0.1}, {"I": 1e14}, [7.5, 9.9, 11.5], t0=7)
    expected = np.cumprod([0.95, 0.92**3, 0.99 * 0.925**2])
    np.testing.assert_allclose(paths.I.mean("run") / 1e14, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("t0", [0, 2**20])
def test_seven_steps_of_a_seventh_are_one_week(t0):
    model = je.Model({"decay": "I ->"}, lambda x, p, t: [x.I], breaks=[t0 + 1 + 2e-16 * (t0 + 1)])
    weeks = t0 + np.cumsum(np.full(21, 1 / 7))[6::7] if t0 == 0 else t0 + np.arange(1, 4)
    options = dict(method=je.Langevin(1 / 7), t0=t0, seed=1)
    paths = je.simulate(model, {}, {"I": 1e15}, weeks, max_events=21, **options)
    np.testing.assert_allclose(paths.I[0] / 1e15, (6 / 7) ** np.array([7, 14, 21]), rtol=1e-5)
    with pytest.raises(je.ModelError, match="takes 21 steps, and max_events is 20"):
        je.simulate(model, {}, {"I": 1e15}, weeks, max_events=20, **options)


@pytest.mark.slow
@LONG_STEPS
def test_the_bias_is_of_first_order(method):
    # Logistic growth of a billion. Steps are cut to the span, so one kernel serves every length.
    size, start, biases, errors = 1e9, 0.3, [], []
    for steps in (8, 32):
        # Dividing the rate by `steps` and taking that many is one unit of time in short steps.
        initial = {"S": size * (1 - start), "I": size * start}
        end = run_kit(method, {"beta": 1 / steps}, initial, [20, 21, 20 + steps], t0=20).I[:, -1]
        biases.append(float(end.mean()) / size - 1 / (1 + (1 / start - 1) / np.e))
        errors.append(Z * float(end.std()) / size / np.sqrt(RUNS) / abs(biases[-1]))
    order, error = np.log(biases[0] / biases[1]) / np.log(4), sum(errors) / np.log(4)
    assert error < 0.05 and abs(order - 1) < 0.1


@pytest.mark.slow
def test_adaptive_leaps_get_the_chance_size_and_peak_of_a_national_outbreak():
    size = 10**6
    runs = je.outbreaks(*sir_problem(size, 1), runs=RUNS, method=je.TauLeap(), seed=1)
    major = runs.isel(run=runs.final_size > 10_000)
    share = optimize.brentq(lambda z: 1 - z - np.exp(-2 * z), 0.1, 1)
    assert major.final_size.mean() / size == pytest.approx(share, rel=0.01)
    assert major.peak.mean() / size == pytest.approx((1 - np.log(2)) / 2, rel=0.01)
    # Many more runs can stop at t = 6, by when most have died out or begun to leap, if
    # each of their infectives is then given the chance 1/2 of starting a major outbreak.
    early = je.outbreaks(*sir_problem(size, 1), runs=400_000, until=6, method=je.TauLeap(), seed=2)
    survives = 1 - 0.5**early.I
    assert abs(survives.mean() - 0.5) < 0.005
    assert Z * survives.std() / np.sqrt(len(survives)) < 0.005


@pytest.mark.slow
def test_adaptive_leaps_keep_small_counts_exact_beside_a_large_flow():
    params = {"inflow": 1e7, "recovery": 1}
    end = run_kit(je.TauLeap(), params, {"X": 1e9, "I": 3}, [0, 0.5, 1]).isel(time=-1)
    assert_law(end.I, stats.binom(3, np.exp(-1)).pmf(COUNTS))
    assert_mean((end.X - 1e9 - 1e7) ** 2, 1e7)


@pytest.mark.slow
def test_adaptive_leaps_find_jumps_and_conditions_in_time_without_breaks():
    model = je.Model(
        {"late": "-> X", "ramp": "-> Y"},
        lambda x, p, t: [jnp.where(t < 5, 0, p.late), 2e6 * t],
        compartments=["X", "Y", "Z"],
        interventions=[je.When(lambda x, p, t: t > 1.5, lambda x, p, t: {"Z": jnp.round(1e6 * t)})],
    )

    def end(late):
        options = dict(runs=1500, method=je.TauLeap(), seed=1)
        return je.simulate(model, {"late": late}, {"Y": 1e9}, [7], **options)

    runs = end(3)
    assert_law(runs.X, stats.poisson(6).pmf(COUNTS))
    assert_mean(runs["ramp"], 49e6)
    assert (runs.Z == 1.5e6).all()
    with pytest.raises(je.SimulationError, match=r"t = 5.*'late' is -1"):
        end(-1)


PAIRS = je.Model({"pairing": "2 P -> Q"}, lambda x, p, t: [x.P * (x.P - 1)])


@pytest.mark.slow
def test_a_transition_that_uses_up_two_is_refused_by_binomial_steps_and_run_by_poisson_ones():
    with pytest.raises(je.ModelError, match=r"'pairing', which uses up 2.*TauLeap"):
        je.simulate(PAIRS, {}, {"P": 7}, [1], method=CHAIN)
    end = je.simulate(PAIRS, {}, {"P": 7}, [20], runs=20, method=POISSON, seed=1)
    assert (end.P == 1).all() and (end.Q == 3).all()


def test_the_diffusion_of_a_large_inflow_is_normal():
    gain = run_kit(NORMAL, {"inflow": 400}, {}, [0, 1, 2]).X[:, -1]
    assert stats.kstest(gain, stats.norm(800, np.sqrt(800)).cdf).pvalue > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("method", [CHAIN, POISSON, NORMAL, je.TauLeap()], ids=repr)
def test_the_program_does_not_grow_with_the_strata(method, x64):
    def length(patches):
        model = je.Model(
            {"travel": "S -> S[patch]"},
            lambda x, p, t: [jnp.outer(x.S, jnp.ones(patches))],
            strata={"patch": range(patches)},
        )

        def paths(key):
            return je.pure.simulate(model, {}, {"S": np.ones(patches)}, [1], key, method=method)

        return str(jax.make_jaxpr(paths)(jax.random.key(0))).count(" = ")

    assert length(60) <= 1.02 * length(6)


@pytest.mark.parametrize("kind", [je.ChainBinomial, je.TauLeap, je.DiscreteTime, je.Langevin])
@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, "day", [1, 2]])
def test_a_bad_dt_is_refused(kind, dt):
    with pytest.raises(je.ModelError, match=f"{kind.__name__}'s dt"):
        kind(dt)


@pytest.mark.parametrize("options", [{"tol": 0}, {"tol": 0.5}, {"dt": 1, "tol": 0.01}])
def test_a_bad_tolerance_is_refused(options):
    with pytest.raises(je.ModelError, match="tol"):
        je.TauLeap(**options)
