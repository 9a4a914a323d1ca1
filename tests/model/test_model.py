import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._model.inputs import bind

TRANSITIONS = {"infection": "S -> I", "recovery": "I -> R"}
PARAMS, INITIAL = {"beta": 2, "gamma": 1}, {"S": 9, "I": 1}
AGES = {"age": ["child", "adult"]}


def rates(x, p, t):
    return {"infection": p.beta * x.S * x.I / (x.S + x.I), "recovery": p.gamma * x.I}


SIR = je.Model(TRANSITIONS, rates, infected=["I"])


def test_notation():
    texts = ["S -> I", "-> S", "I ->", "I -> 2 I", "I -> I + W", "2 P -> P2"]
    model = je.Model({f"t{k}": text for k, text in enumerate(texts)}, lambda x, p, t: jnp.ones(6))
    assert model.compartments == ("S", "I", "W", "P", "P2")
    assert model.stoichiometry.tolist() == [
        [-1, 1, 0, 0, 0],
        [1, 0, 0, 0, 0],
        [0, -1, 0, 0, 0],
        [0, 1, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [0, 0, 0, -2, 1],
    ]
    assert model.propensities({"P": 1}, {}).tolist() == [0, 1, 0, 0, 0, 0]
    assert model.propensities({"P": 2, "I": 1}, {}).tolist() == [0, 1, 1, 1, 1, 1]
    assert model.propensities({"P": 0.5}, {}).tolist() == [0, 1, 0, 0, 0, 1]


def test_cases_are_the_transitions_that_raise_the_infected():
    seir = je.models.seir()
    assert seir.cases == ("infection",)
    assert seir.replace(infected=["I"]).cases == ("onset",)
    assert seir.replace(cases=["onset"]).replace(stages={"onset": 2}).cases == ("onset",)


def test_a_model_is_immutable_shows_itself_and_pickles():
    with pytest.raises(AttributeError, match="replace"):
        SIR.infected = ()
    with pytest.raises(TypeError):
        SIR.transitions["death"] = "I ->"
    assert "<td>infection</td><td>S → I</td><td>yes</td>" in SIR._repr_html_()
    assert "recovery: I -> R" in repr(SIR)
    assert pickle.loads(pickle.dumps(je.Model(TRANSITIONS, max))).compartments == ("S", "I", "R")


@pytest.mark.parametrize("strata", [None, AGES])
def test_a_blocked_zero_over_zero_is_safe_in_gradients(x64, strata):
    state = {"S": [0, 3], "I": [0, 1]} if strata else {}

    def total(beta):
        model = SIR.replace(strata=strata)
        return model.propensities(state, {"beta": beta**2, "gamma": beta}).sum()

    expected = (2 * 2 * 0.75 + 1, 2 * 0.75) if strata else (0, 0)
    derivatives = jax.jit(jax.value_and_grad(jax.grad(total)))(2.0)
    np.testing.assert_allclose(derivatives, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": {"a": "S => I"}}, "one '->'"),
        ({"transitions": {"a": "->"}}, "names no compartment"),
        ({"transitions": {"a": "S -> 0.5 I"}}, "'0.5 I' is not a compartment"),
        ({"transitions": {"a": "S -> __import__('os')"}}, "not a compartment"),
        ({"transitions": ["S -> I"]}, "must be a dict"),
        ({"transitions": {"time": "S -> I"}}, "'time' is reserved"),
        ({"transitions": {"I": "S -> I"}}, "already a compartment"),
        ({"transitions": {"a": "I -> I_pmf"}}, "reserved for results on 'I'"),
        ({"transitions": {"a b": "S -> I"}}, "cannot name a transition"),
        ({"transitions": {"a": "S -> S[aeg + 1]"}, "strata": AGES}, "Did you mean 'age'"),
        ({"transitions": {"a": "S[age] -> S"}, "strata": AGES}, "only the right side"),
        ({"infected": ["i"]}, "Did you mean 'I'"),
        ({"compartments": ["S", "I"]}, r"lacks \['R'\]"),
        ({"strata": {"age": 3}}, "distinct strings or numbers"),
        ({"stages": {"recovery": 2.5}}, "integer"),
        ({"transitions": {"a": "-> S"}, "stages": {"a": 2}}, "exactly one individual"),
        ({"transitions": {"a": "I ->", "b": "I -> R"}, "stages": {"a": 2, "b": 2}}, "two exits"),
        ({"breaks": [np.nan]}, "finite"),
        ({"interventions": [5]}, "At"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(je.ModelError, match=message):
        je.Model(**{"transitions": TRANSITIONS, "rates": rates} | arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": lambda x, p, t: {"infection": 1}}, r"nothing for \['recovery'\]"),
        ({"rates": lambda x, p, t: {"infection": 1, "recover": 1}}, "Did you mean 'recovery'"),
        ({"rates": lambda x, p, t: None}, "must return a dict"),
        ({"rates": lambda x, p, t: [1, jnp.ones(2)]}, r"'recovery' has shape \(2,\)"),
        ({"rates": lambda x, p, t: [1, 1 if x.I > 2 else 0]}, r"jnp\.where"),
        ({"rates": lambda x, p, t: [1, math.exp(t)]}, r"jnp\.exp"),
        ({"rates": lambda x, p, t: [1, p.gama]}, "Did you mean 'gamma'"),
        ({"rates": lambda x, p: [1, 1]}, "TypeError"),
        ({"rates": lambda x, p, t: [x.S, 1], "strata": AGES}, "never broadcast"),
        ({"derived": {"N": lambda x, p, t: jnp.ones(3)}}, "which strata"),
        ({"interventions": [je.At(1, lambda x, p, t: {"V": 1})]}, r"interventions\[0\].*'V'"),
        ({"interventions": [je.When(lambda x, p, t: x.I, je.Move("S", "R", 1))]}, "true or false"),
    ],
)
def test_bad_functions(changes, message):
    with pytest.raises(je.ModelError, match=message):
        je.simulate(SIR.replace(**changes), PARAMS, {}, [1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": {"I": 24.5}}, "whole number"),
        ({"initial": {"I": -1}}, "from 0"),
        ({"initial": {"I": 1e16}}, r"to 1e\+15"),
        ({"initial": {"Infectd": 1}}, "Did you mean 'I'"),
        ({"initial": lambda p: {"S": p.N}}, "no 'N'"),
        ({"model": SIR.replace(strata=AGES)}, "each stratum or their total"),
        ({"model": je.models.sir}, "Call it"),
        ({"params": {"beta": 2, "gama": 1}}, "Did you mean 'gama'"),
        ({"params": {"beta": "2", "gamma": 1}}, "must be a number"),
        ({"params": {"beta": np.nan, "gamma": 1}}, "NaN"),
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0, np.nan]}, "NaN"),
        ({"times": 10}, "linspace"),
        ({"times": [-1, 0]}, "Set t0"),
        ({"times": pd.date_range("2020-01-01", periods=2)}, "not dates"),
    ],
)
def test_bad_inputs(arguments, message):
    with pytest.raises(je.ModelError, match=message):
        je.simulate(
            **{"model": SIR, "params": PARAMS, "initial": INITIAL, "times": [1]} | arguments
        )


def test_inputs_are_read_as_meant(x64):
    assert bind(SIR, PARAMS, {"I": 24.999999999999996}).state == (0, 25, 0)
    labelled = {"S": pd.Series({"adult": 7, "child": 3}), "I": 0}
    assert bind(SIR.replace(strata=AGES), PARAMS, labelled).state[0].tolist() == [3, 7]
    indexed = SIR.replace(rates=lambda x, p, t: [p.table[p.row], 0])
    assert bind(indexed, {"table": [1, 2], "row": 1}, INITIAL).params["row"].dtype.kind == "i"


def test_time_counts_as_read_only_if_it_reaches_a_rate(x64):
    assert not bind(SIR.replace(rates=jax.jit(rates)), PARAMS, INITIAL).system.rates_read_time
    seasonal = SIR.replace(rates=jax.jit(lambda x, p, t: [jnp.cos(t), 1]))
    assert bind(seasonal, PARAMS, INITIAL).system.rates_read_time
