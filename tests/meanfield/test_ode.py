import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi as je
from jaxepi._meanfield import paths

SIR = je.models.sir(incidence="mass_action")


def test_kendalls_deterministic_values_and_the_flows_between_times():
    path = je.ode(SIR, {"beta": 1, "gamma": 10}, {"S": 20, "I": 1}, np.linspace(0, 0.25, 71))
    assert path["S"][-1] == pytest.approx(10.145055, abs=1e-6)
    assert path["I"][-1] == pytest.approx(4.067486, abs=1e-6)
    np.testing.assert_allclose(path["infection"], -np.diff(path["S"], prepend=20), atol=1e-12)
    np.testing.assert_allclose(path["recovery"].cumsum(), path["R"], atol=1e-12)


def test_other_values_times_and_settings_compile_nothing(monkeypatch):
    je.ode(SIR, {"beta": 1, "gamma": 10}, {"S": 20, "I": 1}, [1])
    monkeypatch.setattr(paths, "advance", lambda *_: pytest.fail("The solver was traced again."))
    swept = je.ode(
        SIR, {"beta": je.Sweep([0, 0.5]), "gamma": 2.5}, {"I": 7.5}, range(3, 99), t0=2, rtol=1e-10
    )
    assert swept["I"].dims == ("beta", "time")
    # Even 1e-70 of an infective is right in its leading digits.
    np.testing.assert_allclose(swept["I"][1, :65], 7.5 * np.exp(-2.5 * np.arange(1, 66)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "r0", "expected"), [(10, 2, 2.220613), (100, 0.5, 0.018883), (300, 2, 77.924095)]
)
def test_jacquez_and_oneill(n, r0, expected):
    model = je.models.open_population("SI", denominator="others")
    params = {"beta": r0 * 0.08, "mu": 0.02, "mu1": 0.06, "N": n}
    path = je.ode(model, params, {"S": n, "I": 1}, [100])
    assert path["I"].item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_an_epidemic_returns_on_time_from_a_deep_trough():
    beta, gamma, mu, size = 600, 50, 0.02, 1e6

    def in_logs(t, y):
        force = beta * np.exp(y[1]) / size
        return [mu * (size - y[0]) - force * y[0], beta * y[0] / size - gamma - mu]

    times = np.linspace(0, 12, 25)
    logs = solve_ivp(in_logs, (0, 12), [size - 1, 0], "LSODA", times, rtol=1e-12, atol=1e-12).y[1]
    params = {"beta": beta, "gamma": gamma, "mu": mu, "N": size}
    path = je.ode(je.models.sir(births=True), params, {"S": size - 1, "I": 1}, times)
    assert logs.min() < -70
    np.testing.assert_allclose(np.log(path["I"]), logs, atol=1e-4)


# Robertson's reactions, beside a Y that grows by itself.
STIFF = je.Model(
    {"a": "A -> B", "b": "2 B -> B + C", "c": "B + C -> A + C", "growth": "Y -> 2 Y"},
    lambda x, p, t: [0.04 * x.A, 3e7 * x.B**2, 1e4 * x.B * x.C, p.r * x.Y],
)


@pytest.mark.slow
def test_a_stiff_model_needs_no_hint():
    def slope(t, y):
        a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [c - a, a - b - c, b]

    times = [1, 40, 1e4, 1e7]
    expected = solve_ivp(slope, (0, 1e7), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-18).y
    path = je.ode(STIFF, {"r": 0}, {"A": 1}, times, max_steps=5000)
    np.testing.assert_allclose([path[name] for name in "ABC"], expected, rtol=1e-6)


def test_a_stiff_model_does_not_damp_a_rare_invader():
    path = je.ode(STIFF, {"r": 1}, {"A": 1, "Y": 1e-40}, [60], max_steps=5000)
    assert path["Y"].item() == pytest.approx(1e-40 * math.exp(60), rel=1e-3, abs=0)


@pytest.mark.slow
def test_strata_stages_and_derived_against_a_matrix_exponential():
    model = je.Model(
        {"recovery": "I -> R", "move": "I -> I[patch]"},
        lambda x, p, t: [p.g * x.I, x.I[:, None] * p.M],
        strata={"patch": ["a", "b"]},
        stages={"recovery": 8},
        derived={"ill": lambda x, p, t: x.I.sum() + t},
    )
    rates, moves = np.array([1.0, 2.0]), np.array([[0, 0.3], [0.7, 0]])
    chain = np.kron(np.eye(8, k=1) - np.eye(8), np.diag(8 * rates))
    chain += np.kron(np.eye(8), moves - np.diag(moves.sum(1)))
    expected = 10 * expm(chain)[0].reshape(8, 2).sum(0)
    path = je.ode(model, {"g": rates, "M": moves}, {"I": [10, 0]}, [1.0])
    np.testing.assert_allclose(path["I"][0], expected, rtol=1e-7)
    np.testing.assert_allclose(path["recovery"], path["R"])
    assert path["ill"].item() == pytest.approx(expected.sum() + 1)
    assert path["move"].dims == ("time", "patch", "patch_to")


def timed_inflows(x, p, t):
    return {
        "ramp": 2 * t,
        "late": jnp.where(t < 5, 0, 3),
        "unlisted": jnp.where(t < 5.5, 0, 4),
        "blip": jnp.where((t > 2.2) & (t < 2.2 + 1e-7), 1e7, 0),
        "weekly": jnp.where(t % 2 < 1e-5, 1e5, 0),
        "bump": jnp.maximum(1 - ((t - p.centre) / 0.0035) ** 2, 0),
        "bell": jnp.exp(-(((t - p.centre - 3) / 0.0008) ** 2)),
        "table": jnp.array([1.0, 9.0, 2.0])[jnp.searchsorted(jnp.array([3, 3.00001]), t)],
    }


@pytest.mark.slow
def test_no_jump_or_pulse_in_time_is_stepped_over():
    names = ["ramp", "late", "unlisted", "blip", "weekly", "bump", "bell", "table"]
    model = je.Model(dict.fromkeys(names, "-> X"), timed_inflows, breaks=[5])
    # The bell is a thousandth of the span wide: the shortest that is promised.
    path = je.ode(model, {"centre": je.Sweep(np.linspace(1, 1.01, 7))}, {}, [7])
    for name, total in zip(
        names, [49, 6, 6, 1, 4, 0.0035 * 4 / 3, 0.0008 * math.sqrt(math.pi), 11.00007], strict=True
    ):
        np.testing.assert_allclose(path[name], total, rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_a_constant_rate_stops_at_an_empty_source_and_passes_on_its_inflow():
    model = je.Model({"shot": "S -> V", "birth": "-> S"}, lambda x, p, t: [5.0, p.births])
    path = je.ode(model, {"births": je.Sweep([0, 2])}, {"S": 3}, [0.5, 100], max_steps=5000)
    np.testing.assert_allclose(path["S"], [[0.5, 0], [1.5, 0]], atol=1e-9)
    np.testing.assert_allclose(path["V"], [[2.5, 3], [2.5, 203]], rtol=1e-7)
    late = je.ode(model, {"births": 1005}, {}, [2**20 + 1], t0=2**20)
    assert late["S"].item() == pytest.approx(1000, rel=1e-9)


def test_an_empty_population_stays_empty():
    model = je.models.open_population("SI", denominator="others")
    path = je.ode(model, {"beta": 1, "mu": 1, "mu1": 0, "N": 0}, {}, [0, 1e3])
    assert not path.to_dataarray().any()


INTERVENED = je.Model(
    {"recovery": "I -> R"},
    lambda x, p, t: [x.I],
    compartments=["I", "R", "fired"],
    interventions=[
        je.At([-1, 10], lambda x, p, t: {"I": x.I + p.added}),
        je.At(10, lambda x, p, t: je.Move("I", "R", p.moved)),
        je.When(lambda x, p, t: p.low > x.I, lambda x, p, t: {"I": p.high, "fired": x.fired + 1}),
    ],
)
QUIET = {"added": 0, "moved": 0, "low": -1, "high": 0}


def test_at_applies_in_order_and_shows_at_its_time():
    path = je.ode(INTERVENED, QUIET | {"added": 5, "moved": je.Sweep([0, 0.2])}, {}, [9, 10, 11])
    np.testing.assert_allclose(path["I"], [[0, 5, 1.839397], [0, 4, 4 / math.e]], rtol=1e-6)
    assert je.ode(INTERVENED, QUIET | {"added": 5}, {}, [10], t0=10)["I"].item() == 5


def test_when_fires_at_the_start_and_at_each_crossing():
    path = je.ode(INTERVENED, QUIET | {"low": 1, "high": 2}, {}, [0, 5])
    np.testing.assert_array_equal(path["fired"], [1, 8])
    np.testing.assert_allclose(path["I"], [2, 2 * math.exp(7 * math.log(2) - 5)], rtol=1e-8)


@pytest.mark.slow
def test_when_sees_a_peak_that_barely_passes_its_threshold():
    note = je.When(lambda x, p, t: p.limit < x.I, lambda x, p, t: {"seen": 1})
    model = SIR.replace(compartments=["S", "I", "R", "seen"], interventions=[note])
    peak = 21 - 10 - 10 * math.log(2)
    params = {"beta": 1, "gamma": 10, "limit": je.Sweep([peak - 1e-7, peak + 1e-7])}
    np.testing.assert_array_equal(je.ode(model, params, {"S": 20, "I": 1}, [9])["seen"], [[1], [0]])


@pytest.mark.slow
def test_failed_and_endless_interventions_are_errors():
    with pytest.raises(je.SimulationError, match=r"t = 10.*interventions\[0\] \(At\)") as caught:
        je.ode(INTERVENED, QUIET | {"added": -1}, {}, [1, 2, 11])
    assert list(caught.value.partial["time"]) == [1, 2]
    with pytest.raises(je.SimulationError, match="max_steps"):
        je.ode(INTERVENED, QUIET | {"low": 1, "high": 1 + 1e-9}, {"I": 2}, [5], max_steps=5000)


@pytest.mark.slow
def test_bad_rates_and_explosions_are_named():
    model = je.Model(
        {"root": "-> X", "line": "-> Y", "boom": "Z -> 2 Z"},
        lambda x, p, t: [jnp.sqrt(p.a - t), p.b - t, x.Z**2],
    )
    with pytest.raises(je.SimulationError, match=r"t = 2,.*'root' is nan"):
        je.ode(model, {"a": 2, "b": 9}, {}, [5])
    with pytest.raises(je.SimulationError, match=r"t = 3.*'line' is -"):
        je.ode(model, {"a": 9, "b": 3}, {}, [5])
    with pytest.raises(je.SimulationError, match=r"t = 0,.*'line' is inf"):
        je.ode(model, {"a": 9, "b": np.inf}, {}, [5])
    with pytest.raises(je.SimulationError, match="grown past"):
        je.ode(model, {"a": 9, "b": 9}, {"Z": 1}, [5])


def test_difference_equations_follow_allen_and_burgins_recursion():
    model = je.models.sis().replace(interventions=[je.At(0.3, je.Move("I", "S", 0.5))])
    params, initial = {"beta": 1.6, "gamma": 0.8, "N": 100}, {"S": 99, "I": 1}
    infected = [1.0]
    for step in range(1, 61):
        now = infected[-1]
        now += 0.1 * (1.6 * (100 - now) * now / 100 - 0.8 * now)
        infected.append(now / 2 if step == 3 else now)
    path = je.ode(model, params, initial, 0.1 * np.arange(61), dt=0.1)
    np.testing.assert_allclose(path["I"], infected, rtol=1e-12)
    assert path["recovery"][1] == pytest.approx(0.08)
    with pytest.raises(je.SimulationError, match="more than I holds"):
        je.ode(model, params | {"gamma": 20}, initial, [1], dt=0.1)
    with pytest.raises(je.ModelError, match="times of At"):
        je.ode(model, params, initial, [1], dt=0.25)
    with pytest.raises(je.ModelError, match="whole steps"):
        je.ode(model, params, initial, [0.25], dt=0.1)


@pytest.mark.slow
def test_difference_equations_look_at_conditions_after_each_step():
    path = je.ode(INTERVENED, QUIET | {"low": 1, "high": 3}, {"I": 2}, [0.5, 1, 1.5], dt=0.5)
    np.testing.assert_array_equal([path["I"], path["fired"]], [[1, 3, 1.5], [0, 1, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["Inf"]}, "Did you mean"),
        ({"rtol": 0.5}, "rtol"),
        ({"dt": 1e-12}, "larger"),
        ({"dt": 0.5, "max_step": 1}, "max_step"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(je.ModelError, match=message):
        je.ode(SIR, {"beta": 1, "gamma": 1}, {"I": 1}, [1], **options)
    assert not jax.config.jax_enable_x64
