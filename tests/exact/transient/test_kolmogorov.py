import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply
from support.dense import dense_generator, one_infective, point_mass, sir_events

import jaxepi as je

SIR, SIS = je.models.sir(), je.models.sis()
INFLOW = je.Model({"inflow": "-> X"}, lambda x, p, t: [p.r])
RECOVERY = je.Model({"recovery": "I -> R"}, lambda x, p, t: [p.g * x.I], infected=["I"])

ARROWS = [
    "A -> B",
    "B -> A",
    "B -> C",
    "C -> A",
    "A + B -> 2 B",
    "2 A -> C",
    "C ->",
    "B + C -> A + C",
]
NEEDS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [2, 0, 0], [0, 0, 1], [0, 1, 1]]
)
GIVES = np.array(
    [[0, 1, 0], [1, 0, 0], [0, 0, 1], [1, 0, 0], [0, 2, 0], [0, 0, 1], [0, 0, 0], [1, 0, 1]]
)
# Zeros among the constants switch transitions off, so one compilation serves many models.
NETWORK = je.Model(
    {f"t{i}": arrow for i, arrow in enumerate(ARROWS)},
    lambda x, p, t: p.k * (1 + p.w @ jnp.array([x.A, x.B, x.C])),
)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, database=None)
@given(
    constants=st.lists(st.sampled_from([0, 0, 0.3, 1, 2.5, 1e3]), min_size=8, max_size=8),
    start=st.tuples(*[st.integers(0, 3)] * 3),
    times=st.lists(st.floats(0, 5), min_size=1, max_size=3, unique=True).map(sorted),
    seed=st.integers(0, 1000),
)
def test_random_models_against_dense_expm(constants, start, times, seed):
    weights = np.random.default_rng(seed).integers(0, 3, (8, 3))

    def events(state):
        rates = constants * (1 + weights @ state) * (state >= NEEDS).all(1)
        return zip(map(tuple, state - NEEDS + GIVES), rates, strict=True)

    states, matrix = dense_generator(start, events)
    problem = NETWORK, {"k": constants, "w": weights}, dict(zip("ABC", start, strict=True))
    law = je.kolmogorov(*problem, times, joint=True)
    np.testing.assert_array_equal(law["states"], states)
    expected = [point_mass(states, start) @ expm(matrix * t) for t in times]
    np.testing.assert_allclose(law["probability"], expected, atol=1e-10)
    found = je.generator(*problem)[1]
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            coo_array((np.array(found.data), np.array(found.indices).T), found.shape).toarray(),
            matrix,
        )


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_the_window_against_the_whole_generator(tol):
    problem = SIR, {"beta": 2, "gamma": 1, "N": 170}, one_infective(170)
    states, matrix = je.generator(*problem)
    matrix = coo_array((np.array(matrix.data), np.array(matrix.indices).T), matrix.shape).tocsr()
    expected = expm_multiply(matrix.T, point_mass(states.values, (169, 1, 0)), 0, 4, 3)
    law = je.kolmogorov(*problem, [0, 2, 4], tol=tol, joint=True)
    assert law.sizes["state"] < len(states)
    number = {tuple(state): index for index, state in enumerate(states.values)}
    found = np.zeros_like(expected)
    found[:, [number[tuple(state)] for state in law["states"].values]] = law["probability"]
    assert (found <= expected + 1e-14).all()
    assert (np.abs(expected - found).sum(1) <= law["lost"] + 1e-12).all()
    assert law["lost"].max() <= tol
    assert law["lost"].kind == "bound"
    assert law["I_count"].values.tolist() == list(range(171))


def test_layout_and_statistics(tmp_path):
    model = RECOVERY.replace(
        derived={"twice": lambda x, p, t: 2 * x.I, "clock": lambda x, p, t: x.I / (1 + t)}
    )
    law = je.kolmogorov(model, {"g": 0.5}, {"I": 10}, range(1, 4), quantiles=[0.1, 0.5])
    times = np.arange(1, 4)
    alive = stats.binom(10, np.exp(-0.5 * times))
    assert law["stat"].values.tolist() == ["mean", "sd", "mean_alive", "sd_alive", "10%", "50%"]
    survival = alive.sf(0)
    given_alive = (
        alive.mean() / survival,
        np.sqrt(alive.moment(2) / survival - (alive.mean() / survival) ** 2),
    )
    expected = np.array([alive.mean(), alive.std(), *given_alive, alive.ppf(0.1), alive.ppf(0.5)]).T
    np.testing.assert_allclose(law["I"], expected, atol=1e-12)
    np.testing.assert_allclose(law["twice"], 2 * expected, atol=1e-12)
    np.testing.assert_allclose(law["clock"], expected / (1 + times[:, None]), atol=1e-12)
    np.testing.assert_allclose(law["I_pmf"], alive.pmf(np.arange(11)[:, None]).T, rtol=1e-11)
    np.testing.assert_allclose(law["twice_pmf"][:, ::2], law["I_pmf"])
    np.testing.assert_allclose(law["extinct"], alive.pmf(0), rtol=1e-11)
    assert "clock_pmf" not in law
    law.to_netcdf(tmp_path / "law.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "law.nc"), law)


def test_late_times():
    law = je.kolmogorov(RECOVERY, {"g": 0.001}, {"I": 1}, [0, 1, 1e6, 1e15])
    np.testing.assert_allclose(law["I_pmf"].sel(I_count=1), [1, np.exp(-0.001), 0, 0])
    np.testing.assert_allclose(law["I"].sel(stat="mean_alive"), 1)


@pytest.mark.parametrize(
    ("rate", "start", "t0", "span"), [(10, 0, 0, 0.9), (1000, 0, 2**20, 1), (1, 67_000_001, 0, 100)]
)
def test_inflow_is_poisson(rate, start, t0, span):
    law = je.kolmogorov(INFLOW, {"r": rate}, {"X": start}, [t0 + span], t0=t0).squeeze("time")
    expected = stats.poisson.pmf(law["X_count"] - start, rate * span)
    np.testing.assert_allclose(law["X_pmf"], expected, atol=1e-11)
    np.testing.assert_allclose(
        law["X"][:2] - [start, 0], [rate * span, (rate * span) ** 0.5], atol=1e-7
    )
    assert "extinct" not in law
    assert "mean_alive" not in law["stat"]


def test_stiff_rates():
    model = je.Model(
        {"on": "A -> B", "off": "B -> A", "exit": "B ->"},
        lambda x, p, t: [1e9 * x.A, 1e9 * x.B, x.B],
    )
    law = je.kolmogorov(model, {}, {"A": 10}, [2])
    expected = stats.binom.pmf(np.arange(11), 10, np.exp(-1) / 2)
    np.testing.assert_allclose(law["A_pmf"][0], expected, rtol=1e-7)


def test_rare_survival():
    params = {"beta": 0.5, "gamma": 1, "N": 100}
    law = je.kolmogorov(SIS, params, one_infective(100), [60, 3000])
    assert 0 < law["I_pmf"][0, 1:].sum() < 1e-13
    lasting = je.quasi_stationary(SIS, params, one_infective(100))["I"].sel(stat="mean").item()
    np.testing.assert_allclose(law["I"].sel(stat="mean_alive"), lasting, rtol=1e-9)
    # Without a limit on the population, the survivors are geometric with mean 1 / (1 - R0).
    law = je.kolmogorov(je.models.birth_death(), params, {"I": 1}, [60, 300])
    np.testing.assert_allclose(law["I"].sel(stat="mean_alive"), 2, rtol=1e-9)
    np.testing.assert_allclose(
        law["I_pmf"][:, 1:].sum("I_count"), np.exp([-30, -150]) / 2, rtol=1e-8
    )


def test_survivors_that_were_once_negligible():
    # One start in 1e20 reaches a refuge, which outlasts the rest.
    model = je.Model(
        {"end": "I ->", "hide": "I -> J", "fade": "J ->", "arrive": "-> X", "leave": "X ->"},
        lambda x, p, t: [x.I, 1e-20 * x.I, 0.01 * x.J, 1.0, x.X],
        infected=["I", "J"],
    )
    law = je.kolmogorov(model, {}, {"I": 1}, [46, 100])
    hidden = 1e-20 / 0.99 * (np.exp(-0.01 * law.time) - np.exp(-law.time))
    np.testing.assert_allclose(
        law["J"].sel(stat="mean_alive"), hidden / (hidden + np.exp(-law.time))
    )


def test_blocked_transitions():
    model = je.Model({"vaccination": "S -> V"}, lambda x, p, t: [5.0])
    assert je.kolmogorov(model, {}, {"S": 3}, [100])["V_pmf"][0, 3] == pytest.approx(1)
    model = je.Model({"infection": "S -> I"}, lambda x, p, t: [x.S * x.I / (x.S + x.I)])
    assert je.kolmogorov(model, {}, {}, [1])["I_pmf"].values.tolist() == [[1]]


def test_strata_and_stages():
    model = RECOVERY.replace(strata={"age": ["child", "adult"]}, stages={"recovery": 3})
    rates, counts = np.array([1.0, 0.5]), np.array([2, 3])
    law = je.kolmogorov(model, {"g": rates}, {"I": counts}, [1.5], joint=True)
    assert law["I_pmf"].dims == ("time", "age", "I_count")
    assert law["I"].dims == ("time", "stat", "age")
    still_ill = stats.gamma.sf(1.5, 3, scale=1 / (3 * rates))
    expected = stats.binom.pmf(np.arange(4), counts[:, None], still_ill[:, None])
    np.testing.assert_allclose(law["I_pmf"][0], expected, atol=1e-13)
    adults = law["states"].sel(compartment="I[adult]")
    assert (law["probability"] * adults).sum() == pytest.approx(3 * still_ill[1])


def test_discrete_time():
    problem = SIR, {"beta": 2, "gamma": 1, "N": 6}, one_infective(6)
    states, matrix = dense_generator((5, 1, 0), sir_events(2, 1, 6))
    law = je.kolmogorov(*problem, [1, 1.3, 2, 1e5], dt=0.1, t0=1, joint=True)
    step = np.eye(len(states)) + 0.1 * matrix
    expected = [
        point_mass(states, (5, 1, 0)) @ np.linalg.matrix_power(step, k) for k in (0, 3, 10, 10**6)
    ]
    np.testing.assert_allclose(law["probability"], expected, atol=1e-13)
    with pytest.raises(je.ModelError, match="whole steps"):
        je.kolmogorov(*problem, [0.25], dt=0.1)


def test_sweeps_do_not_recompile(caplog):
    def solve(beta):
        return je.kolmogorov(SIR, {"beta": beta, "gamma": 1, "N": 30}, one_infective(30), [1, 2])

    single = solve(2)
    with jax.log_compiles():
        swept = solve(je.Sweep([0.7, 2, 9]))
    assert "Compiling" not in caplog.text
    xr.testing.assert_equal(swept.sel(beta=2, drop=True), single)
