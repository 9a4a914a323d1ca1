import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from support import laws, sir_reference
from support.strata import Plain

import jaxepi as je

RUNS = 40_000


@pytest.mark.parametrize("places", [20, pytest.param(35, marks=pytest.mark.slow)])
def test_uncoupled_strata_each_follow_the_unstratified_law(places):
    model = je.Model(
        {"infection": "S -> I", "recovery": "I -> R"},
        lambda x, p, t: [p.beta * x.S * x.I, x.I],
        infected=["I"],
        strata={"age": ["young", "old"], "place": range(places)},
    )
    beta, ones = np.linspace(0.05, 0.5, 2 * places).reshape(2, -1), np.ones((2, places))
    runs = je.outbreaks(model, {"beta": beta}, {"S": 5 * ones, "I": ones}, runs=5000)
    assert runs.R.dims == ("run", "age", "place")
    assert (runs.final_size == runs.R.sum(["age", "place"])).all()
    assert (runs.S + runs.infection == 5).all() and (runs.recovery == runs.R).all()
    for age, place in [(0, 0), (0, -1), (1, 7), (1, -1)]:
        laws.assert_law(
            runs.R[:, age, place], sir_reference.final_size_law(beta[age, place], 1, 5, 1)
        )


@pytest.mark.slow
def test_strata_and_stages_match_the_model_written_by_hand():
    contacts = np.array([[0.3, 0.05], [0.1, 0.2]])
    short = je.Model(
        {"infection": "S -> I", "recovery": "I -> R", "death": "I ->"},
        lambda x, p, t: [x.S * (p.C @ x.I), x.I, 0.3 * x.I],
        infected=["I"],
        strata={"age": ["a", "b"]},
        stages={"recovery": 2},
    )

    def by_hand(x, p, t):
        infected = jnp.array([x.Ia1 + x.Ia2, x.Ib1 + x.Ib2])
        return [
            rate
            for row, age in enumerate("ab")
            for rate in (
                x[f"S{age}"] * (p.C[row] @ infected),
                *(speed * x[f"I{age}{stage}"] for speed in (2, 0.3) for stage in (1, 2)),
            )
        ]

    texts = ["S# -> I#1", "I#1 -> I#2", "I#2 -> R#", "I#1 ->", "I#2 ->"]
    long = je.Model(
        {f"{age}{k}": text.replace("#", age) for age in "ab" for k, text in enumerate(texts)},
        by_hand,
        infected=["Ia1", "Ia2", "Ib1", "Ib2"],
    )
    ours = je.outbreaks(short, {"C": contacts}, {"S": [8, 6], "I": [1, 0]}, runs=RUNS)
    theirs = je.outbreaks(long, {"C": contacts}, {"Sa": 8, "Sb": 6, "Ia1": 1}, runs=RUNS)
    for name in ("final_size", "duration", "peak", "peak_time"):
        laws.assert_same_law(ours[name], theirs[name])
    laws.assert_same_law(ours.R.sel(age="b"), theirs.Rb)
    laws.assert_same_law(ours.death.sel(age="a"), theirs.a3 + theirs.a4)
    assert (ours.recovery == ours.R).all()
    transposed = je.outbreaks(short, {"C": contacts.T}, {"S": [8, 6], "I": [1, 0]}, runs=RUNS)
    assert stats.ks_2samp(transposed.R.sel(age="b"), theirs.Rb).pvalue < laws.FALSE_ALARM


@pytest.mark.slow
def test_moving_keeps_the_stage_and_follows_the_matrix():
    moves = np.array([[9.0, 1, 0], [0.5, 9, 2], [0, 0.3, 9]])
    model = je.Model(
        {"travel": "I -> I[patch]", "ageing": "I -> I[age + 1]", "recovery": "I -> R"},
        lambda x, p, t: [x.I[:, :, None] * p.M[None], x.I, 0.5 * x.I],
        strata={"age": [0, 1], "patch": ["x", "y", "z"]},
        stages={"recovery": 10},
        unstratified=["R"],
    )
    paths = je.simulate(model, {"M": moves}, {"I": [[1, 0, 0], [0, 0, 0]]}, [1.5], runs=RUNS)
    generator = moves - np.diag(moves.sum(1))
    where = np.outer([np.exp(-1.5), 1 - np.exp(-1.5)], linalg.expm(1.5 * generator)[0])
    recovered = stats.gamma.cdf(1.5, 10, scale=0.2)
    position = np.column_stack([paths.I.values.reshape(RUNS, 6), paths.R.values]).argmax(1)
    laws.assert_law(position, [*(where.ravel() * (1 - recovered)), recovered])
    assert paths.travel.dims == ("run", "time", "age", "patch", "patch_to")
    assert not paths.travel.sel(patch="x", patch_to=["x", "z"]).any()
    assert not paths.ageing.sel(age=1).any()


@pytest.mark.slow
def test_the_traced_program_does_not_grow_with_the_strata(x64):
    def length(patches, method):
        model = je.models.metapopulation_sir(range(patches))
        _, params, _, times = je.models.example("metapopulation-sir")
        params = {k: np.ones((patches,) * np.ndim(v)) for k, v in params.items()}
        initial = {"S": np.ones(patches), "I": np.ones(patches)}
        inputs = model, params, initial, times
        trace = jax.make_jaxpr(lambda key: je.pure.simulate(*inputs, key, method=method))
        return str(trace(jax.random.key(0))).count(" = ")

    assert length(40, Plain()) == length(400, Plain())
    # The tree of sums gains a level.
    assert length(400, je.Gillespie()) < 1.25 * length(40, je.Gillespie())
