import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.laws import Z
from support.small_models import INFLOW, RECOVERY, SIR

import jaxepi as je

EXITS = je.Model(
    {"recovery": "I -> R", "death": "I -> D"}, lambda x, p, t: [p.g * x.I, p.d * x.I**2 / 10]
)


def assert_slopes(found, expected, power=0.1):
    """Within the errors, which are so small that a bias of the share `power` would show."""
    mean, stderr = (found.sel(stat=stat).values for stat in ("mean", "stderr"))
    assert (np.abs(mean - expected) <= Z * stderr + 1e-9).all()
    assert (np.abs(mean * (1 + power) - expected) > Z * stderr + 1e-9).any()


def differences(mean, params, step=1e-6):
    return [
        (mean(**params | {name: value + step}) - mean(**params | {name: value - step})) / 2 / step
        for name, value in params.items()
    ]


def test_inflow_over_a_sweep_with_its_standard_error():
    rate, runs = np.array([3.0, 10.0]), 100_000
    params = {"rate": je.Sweep(rate)}
    found = je.sensitivity(INFLOW, params, {}, [0, 2], of="X", wrt="rate", runs=runs)
    assert found.dims == ("rate", "parameter", "time", "stat")
    assert_slopes(found, [0, 2])
    # The variance of (X - mean)**2 / rate for a Poisson X.
    expected = np.sqrt((2 * rate + 2 * (2 * rate) ** 2) / runs) / rate
    assert found.sel(stat="stderr", time=2).values.ravel() == pytest.approx(expected, rel=0.1)


def test_zero_and_tiny_rates_are_never_a_silent_zero():
    def slope(rate, **options):
        params = {"rate": je.Sweep([rate])}
        return je.sensitivity(INFLOW, params, {}, [0, 2], of="X", wrt="rate", runs=2000, **options)

    with pytest.raises(je.ModelError, match="no derivative by 'rate'"):
        slope(0.0)
    with pytest.warns(RuntimeWarning, match="'rate' at t = 2 rests on events too rare"):
        assert slope(1e-15).sel(stat="stderr", time=2).item() == np.inf
    with pytest.raises(je.SimulationError, match="max_events = 100"):
        slope(1000.0, max_events=100)
    assert slope(3.0, seed=5).identical(slope(3.0, seed=5))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.02])
def test_against_the_exact_engine(dt, x64):
    params, initial, times = {"beta": 1.5, "gamma": 0.7, "N": 12}, {"S": 10, "I": 2}, [0.5, 2]
    space = je.pure.state_space(SIR, params, initial)

    def infectious(free):
        return je.pure.kolmogorov(space, params | free, times, dt=dt).values["I"]

    exact = jax.jit(jax.jacrev(infectious))({"beta": 1.5, "gamma": 0.7})
    method = je.DiscreteTime(dt) if dt else je.Gillespie()
    found = je.sensitivity(
        SIR, params, initial, times, of="I", wrt=list(exact), runs=100_000, method=method
    )
    assert_slopes(found, np.array(list(exact.values())))


@pytest.mark.slow
def test_an_empty_herd_beside_an_uninfected_one():
    def rates(x, p, t):
        return [p.beta * x.S * x.I / (x.S + x.I), x.I]

    def infections(beta):
        return beta / (beta + 2) * (1 - np.exp(-beta / 2 - 1))

    model = je.Model({"infection": "S -> I", "death": "I ->"}, rates, strata={"herd": range(3)})
    inputs = model, {"beta": 2.0}, {"S": [1, 1, 0], "I": [1, 0, 0]}, [1]
    found = je.sensitivity(*inputs, of="infection", wrt="beta", runs=200_000)
    assert_slopes(found.sel(time=1, herd=0), differences(infections, {"beta": 2.0}))


@pytest.mark.slow
def test_competing_binomial_exits():
    def deaths(g, d):
        return 10 * (1 - np.exp(-(g + d))) * d / (g + d)

    params, method = {"g": 0.5, "d": 1.2}, je.ChainBinomial(1)
    found = je.sensitivity(
        EXITS, params, {"I": 10}, [1], of="death", wrt=list(params), runs=200_000, method=method
    )
    assert_slopes(found.sel(time=1), differences(deaths, params))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "count", "expected"),
    [
        (je.TauLeap(), 10, -6.065307),
        (je.TauLeap(0.25), 1000, -1000 * 0.875**3),
        (je.Langevin(0.25), 1000, -1000 * 0.875**3),
    ],
)
def test_recovery_by_leaps(method, count, expected):
    found = je.sensitivity(
        RECOVERY, {"gamma": 0.5}, {"I": count}, [1], of="I", wrt="gamma", runs=50_000, method=method
    )
    assert_slopes(found, expected)


@pytest.mark.slow
def test_strata_a_move_a_derived_quantity_and_a_rate_that_varies():
    model = je.Model(
        {"inflow": "-> X"},
        lambda x, p, t: [p.r * t**2],
        compartments=["X", "V"],
        strata={"age": ["child", "adult"]},
        derived={"cost": lambda x, p, t: p.price * x.V},
        interventions=[je.At(2, lambda x, p, t: je.Move("X", "V", p.share))],
    )
    params = {"r": np.array([1.0, 3.0]), "price": 2.0, "share": 0.4}
    options = {"of": "cost", "wrt": list(params), "runs": 50_000}
    found = je.sensitivity(model, params, {}, [3], **options).sel(time=3)
    assert found["parameter"].values.tolist() == ["r[child]", "r[adult]", "price", "share"]
    assert_slopes(found, 8 / 3 * np.array([[0.8, 0], [0, 0.8], [0.4, 1.2], [2, 6]]))
    with pytest.raises(je.ModelError, match="no derivative by 'share'"):
        je.sensitivity(model, params | {"share": 0.0}, {}, [3], **options)


def inflow(rate, **features):
    return je.Model({"inflow": "-> X"}, lambda x, p, t: [rate(x, p, t)], **features)


RESET = je.When(lambda x, p, t: x.X > 3, lambda x, p, t: {"X": 0})


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (inflow(lambda x, p, t: jnp.where(t < p.a, 1.0, 2.0)), {}, "'a'.*comparison"),
        (inflow(lambda x, p, t: jnp.round(p.a)), {}, "'a'.*rounding"),
        (inflow(lambda x, p, t: 1.0), {}, "Nothing depends on the parameter 'a'"),
        (inflow(lambda x, p, t: p.a * t), {"method": je.TauLeap()}, "'a' with rates that read t"),
        (inflow(lambda x, p, t: p.a * (x.X < 3)), {"method": je.Langevin(1)}, "'a'.*comparison"),
        (inflow(lambda x, p, t: p.a, interventions=[RESET]), {"method": je.Langevin(1)}, "When"),
        (inflow(lambda x, p, t: p.a), {"wrt": "A"}, "Did you mean 'a'"),
        (inflow(lambda x, p, t: p.a), {"of": "x"}, "Did you mean 'X'"),
        (inflow(lambda x, p, t: p.a), {"runs": 1}, "at least 2"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(je.ModelError, match=message):
        je.sensitivity(model, {"a": 2}, {}, [1], **{"of": "X", "wrt": "a", "runs": 10} | options)
