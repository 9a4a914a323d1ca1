import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxepi as je

SIR = {"beta": 2, "gamma": 1, "N": 100}
START = {"S": 100, "I": 1}


def test_r0_carries_the_finite_population_factor():
    model = je.models.open_population("SI", denominator="others")
    params = {"beta": 0.16, "mu": 0.02, "mu1": 0.06, "N": 10}
    found = je.r0(model, params, {"S": je.Sweep([10, 100]), "I": 1})
    np.testing.assert_allclose(found, [2 * 10 / 9, 2 * 100 / 99])


@pytest.mark.parametrize("beta", [0, 0.5, 1, 1 + 1e-8, 2, 1e6])
def test_sir_outbreaks_follow_the_random_walk(beta):
    found = je.outbreak_probability(je.models.sir(), SIR | {"beta": beta}, {"S": 100, "I": 3})
    assert found == pytest.approx(1 - max(beta, 1) ** -3, rel=1e-6, abs=0)


def test_the_infectious_who_never_recover_and_those_who_are_not_there():
    assert je.r0(je.models.sir(), SIR | {"gamma": 0}, START) == math.inf
    assert je.outbreak_probability(je.models.sir(), SIR | {"gamma": 0}, START) == 1
    assert je.outbreak_probability(je.models.sir(), SIR, {"S": 100}) == 0
    assert je.r0(je.models.sir(), SIR, {"R": 100}) == 0


@pytest.mark.slow
def test_stages_with_deaths():
    model = je.models.seir(births=True).replace(stages={"onset": 2, "recovery": 3})
    params = SIR | {"sigma": 1.5, "mu": 0.1}
    survives, stays = (3 / 3.1) ** 2, (1 - (3 / 3.1) ** 3) / 0.1
    assert je.r0(model, params, START) == pytest.approx(2 * survives * stays)
    assert je.r0(model.replace(cases=["onset"]), params, START) == pytest.approx(
        2 * survives * stays
    )
    found = je.outbreak_probability(model, params | {"mu": 0}, {"S": 100, "E": 1})
    assert found == pytest.approx(0.669467, abs=1e-6)


def test_age_groups():
    contacts, sizes, gamma = np.array([[3, 1], [0.5, 1]]), np.array([100, 300]), np.array([1, 2])
    params = {"beta": 1, "C": contacts, "N": sizes, "sigma": 1, "gamma": gamma}
    model, initial = je.models.age_seir(["a", "b"]), {"S": sizes, "I": [1, 2]}
    offspring = sizes[:, None] * contacts / (sizes * gamma)
    assert je.r0(model, params, initial) == pytest.approx(max(np.linalg.eigvals(offspring)))
    dies = np.zeros(2)
    for _ in range(500):
        dies = 1 / (1 + (1 - dies) @ offspring)
    assert je.outbreak_probability(model, params, initial) == pytest.approx(
        1 - dies[0] * dies[1] ** 2
    )


@pytest.mark.slow
def test_migration_between_alike_patches_changes_nothing():
    model = je.models.metapopulation_sir(["a", "b"]).replace(stages={"recovery": 3})
    params, initial = SIR | {"M": [[0, 1], [3, 0]]}, {"S": [50, 9], "I": [0, 1]}
    assert je.r0(model, params, initial) == pytest.approx(2)
    assert je.outbreak_probability(model, params, initial) == pytest.approx(0.669467, abs=1e-6)


def test_batches_and_a_dead_end():
    model = je.Model(
        {"infection": "I -> 3 I", "recovery": "I -> C"},
        lambda x, p, t: [x.I, x.I],
        infected=["I", "C"],
    )
    assert je.r0(model, {}, {"I": 1}) == pytest.approx(2)
    # 2q = 1 + q**3, and the chronic never start an outbreak.
    found = je.outbreak_probability(model, {}, {"I": 1, "C": 4})
    assert found == pytest.approx((3 - math.sqrt(5)) / 2)


def test_an_environmental_reservoir():
    model = je.Model(
        {"infection": "S -> I", "recovery": "I -> R", "shedding": "I -> I + W", "decay": "W ->"},
        lambda x, p, t: [x.S * x.W / (100 + x.W), x.I, 8 * x.I, 2 * x.W],
        infected=["I", "W"],
        cases=["infection"],
    )
    assert je.r0(model, {}, START) == pytest.approx(4)
    assert je.r0(model.replace(cases=None), {}, START) == pytest.approx(2)
    dies = optimize.brentq(lambda q: 1 / (1 + 8 * (1 - 2 / (3 - q))) - q, 0, 0.9)
    assert je.outbreak_probability(model, {}, START) == pytest.approx(1 - dies)
    for initial in (START, START | {"W": 5}):
        with pytest.raises(je.ModelError, match="W passes infection on"):
            je.r0(model.replace(infected=["I"]), {}, initial)


@pytest.mark.slow
def test_transmission_counts_where_its_rate_holds_imports_too():
    def rates(x, p, t):
        return [(3 * x.I + 0.5) * x.S / 100, x.E, 2 * x.I]

    arrows = {"infection": "S -> E", "onset": "E -> I", "recovery": "I -> S"}
    model = je.Model(arrows, rates, infected=["E", "I"])
    assert je.r0(model, {}, {"S": 100}) == pytest.approx(1.5)
    path = je.ode(model, {}, {"S": 100}, [1, 2, 3, 4])
    assert je.rt(model, {}, path).values == pytest.approx(1.5 * path["S"].values / 100)


def test_imports_are_not_offspring():
    model = je.Model(
        {"infection": "S -> I", "imports": "S -> I", "recovery": "I -> S"},
        lambda x, p, t: [2 * x.S * x.I / (x.S + x.I), 50 * x.S / (x.S + x.I), x.I],
        infected=["I"],
    )
    assert je.r0(model, {}, START) == pytest.approx(2)
    with pytest.raises(je.ModelError, match="'imports' brings infection"):
        je.outbreak_probability(model, {}, START)


def birth_death(infection, recovery=lambda x, t: x.I, **options):
    return je.Model(
        {"infection": "I -> 2 I", "recovery": "I ->"},
        lambda x, p, t: [infection(x, t), recovery(x, t)],
        **{"infected": ["I"]} | options,
    )


def test_infection_of_second_order_cannot_start():
    assert je.r0(birth_death(lambda x, t: x.I**2), {}, {"I": 1}) == 0


@pytest.mark.parametrize("call", [je.r0, je.outbreak_probability])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (birth_death(lambda x, t: jnp.sqrt(x.I)), "'infection' is not proportional"),
        (birth_death(lambda x, t: x.I, lambda x, t: 5.0), "'recovery' is not proportional"),
        (birth_death(lambda x, t: -x.I), "'infection' is -"),
        (birth_death(lambda x, t: t * x.I), "rates that read t"),
        (birth_death(lambda x, t: x.I, infected=[]), "infected="),
        (birth_death(lambda x, t: x.I, interventions=[je.At(1, lambda *_: {"I": 0})]), "interv"),
    ],
)
def test_refusals(call, model, message):
    with pytest.raises(je.ModelError, match=message):
        call(model, {}, {"I": 1})
