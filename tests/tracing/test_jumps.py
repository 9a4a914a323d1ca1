"""A jump is seen however it is written: the solver finds it, and a derivative by it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import special

import jaxepi as je
from jaxepi._tracing.obstacles import follow


def search(knots, t):
    return jnp.searchsorted(knots, t)


def count(knots, t):
    return (knots < t).sum()


def with_jvp(index):
    def real(knots, t):
        return index(knots, t).astype(float)

    wrapped = jax.custom_jvp(real)
    wrapped.defjvp(lambda primals, tangents: (real(*primals), jnp.zeros(())))
    return lambda knots, t: wrapped(knots, t).astype(int)


def by_while(knots, t):
    return lax.while_loop(lambda i: (i < len(knots)) & (knots[i] < t), lambda i: i + 1, 0)


def in_while_body(knots, t):
    def turn(state):
        return state[0] + 1, state[1] + (knots[state[0]] < t)

    return lax.while_loop(lambda state: state[0] < len(knots), turn, (0, 0))[1]


# Each gives the number of knots before t.
INDICES = {
    "searchsorted": search,
    "by sorting": lambda knots, t: jnp.searchsorted(knots, t, method="sort"),
    "digitize": lambda knots, t: jnp.digitize(t, knots),
    "checkpoint": jax.jit(jax.checkpoint(search)),
    "cond": lambda knots, t: lax.cond(t > 0.5, search, lambda *_: jnp.int32(0), knots, t),
    "custom_jvp": with_jvp(search),
    "scan": lambda knots, t: lax.scan(lambda n, knot: (n + (knot < t), None), 0, knots)[0],
    "while test": by_while,
    "while body": in_while_body,
    "argsort": lambda knots, t: jnp.argsort(jnp.append(knots, t)).argmax(),
    "signbit": lambda knots, t: jnp.signbit(knots - t).sum(),
}


def inflow(rate):
    return je.Model({"arrival": "-> X"}, lambda x, p, t: [rate(p, t)])


def inflows(rates):
    """A compartment for each rate, so that all share one compilation."""
    return je.Model(
        {f"arrival{k}": f"-> X{k}" for k in range(len(rates))},
        lambda x, p, t: [rate(x[f"X{k}"], p, t) for k, rate in enumerate(rates)],
    )


def pulse(index, start):
    knots = start + np.array([0, 1e-5])
    return lambda x, p, t: jnp.array([1, 1e6, 1])[index(jnp.asarray(knots), t)]


def interpolated_pulse(x, p, t):
    return jnp.interp(t, np.array([0, 1, 1.00001, 1.00002, 11]), np.array([1, 1, 1e6, 1, 1]))


@pytest.mark.slow
def test_the_solver_finds_short_pulses():
    # Each comes at its own time, or finding one would find them all.
    pulses = {name: pulse(index, 3 + k / 2) for k, (name, index) in enumerate(INDICES.items())}
    pulses["interp"] = interpolated_pulse
    path = je.ode(inflows(list(pulses.values())), {}, {}, [10])
    found = {name: path[f"X{k}"].item() for k, name in enumerate(pulses)}
    assert found == pytest.approx(dict.fromkeys(pulses, 10 + (1e6 - 1) * 1e-5), rel=1e-6)


@pytest.mark.parametrize("name", INDICES)
def test_a_derivative_by_the_time_of_a_jump_is_refused(name):
    model = inflow(lambda p, t: 10 * (1 - 0.9 * INDICES[name](jnp.array([p.tau]), t)))
    with pytest.raises(je.ModelError, match="'tau': it reaches a comparison in rates"):
        je.sensitivity(model, {"tau": 1.0}, {}, [2], of="X", wrt="tau", runs=10)


@pytest.mark.slow
def test_the_derivative_follows_the_time_at_which_the_state_crosses_a_knot(x64):
    def tripling(index, knot):
        """X grows at the rate r up to the knot, and then at 3 r. So X(2) = 6 r - 2 knot."""
        return lambda x, p, t: p.r * (1 + 2 * index(jnp.full(1, knot), x))

    indices = search, INDICES["cond"], with_jvp(count), lambda k, x: jnp.append(k, x).argmax()
    model = inflows(list(map(tripling, indices, [0.7, 0.9, 1.1, 1.3])))

    def ends(r):
        values = je.pure.ode(model, {"r": r}, {}, [2.0], stiff=False).values
        return jnp.concatenate([values[name] for name in model.compartments])

    np.testing.assert_allclose(jax.jit(jax.jacrev(ends))(0.8), 6, rtol=1e-5)


def test_a_rule_that_drops_a_tangent_is_refused():
    product = jax.custom_vjp(lambda a, b: a * b)
    product.defvjp(lambda a, b: (a * b, b), lambda b, cotangent: (cotangent * b, None))
    model = inflow(lambda p, t: product(p.a, p.b))
    with pytest.raises(je.ModelError, match="'b': it reaches a custom derivative rule"):
        je.sensitivity(model, {"a": 1.0, "b": 1.0}, {}, [2], of="X", wrt=["a", "b"], runs=10)


def test_an_unknown_operation_is_refused_or_warned_of():
    primitive = Primitive("staircase")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.floor, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda tangent, x: 0 * tangent)
    model = inflow(lambda p, t: primitive.bind(p.a + t))
    with pytest.raises(je.ModelError, match="'a': it reaches the operation 'staircase'"):
        je.sensitivity(model, {"a": 1.0}, {}, [2], of="X", wrt="a", runs=10)
    with pytest.warns(UserWarning, match="'staircase'.*breaks"):
        found = je.ode(model, {"a": 1.0}, {}, [2])
    assert found["X"].item() == pytest.approx(1 + 2, rel=1e-5)


@pytest.mark.slow
def test_the_turns_of_a_root_finder_are_not_switches():
    def bisect(function, guess):
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[(function(middle) > 0).astype(int)].set(middle)

        return lax.fori_loop(0, 60, halve, jnp.array([0.0, 3.0]))[0]

    def rate(p, t):
        return lax.custom_root(lambda r: r * r - 1 - t, 1.0, bisect, lambda g, y: y / g(1.0))

    assert je.ode(inflow(rate), {}, {}, [3])["X"].item() == pytest.approx(14 / 3, rel=1e-6)


def obstacles_in(function):
    program = jax.make_jaxpr(function)(jnp.ones((2, 2)))
    (marks,) = follow(program, [frozenset({("a", "")})], recognise=True)
    return {obstacle for _, obstacle in marks}


CONTINUOUS = {
    "logsumexp": lambda a: special.logsumexp(a, axis=1, b=np.eye(2)),
    "softmax": lambda a: jax.vmap(jax.nn.softmax, 1)(a) + jax.nn.log_softmax(a),
    "normal": lambda a: special.ndtr(a) + special.ndtri(a[0, 0]) + special.log_ndtr(a),
    "beta": lambda a: special.betaln(2.0, a) + special.beta(a, a) + special.gamma(a),
    "entropy": lambda a: special.entr(a) + special.kl_div(a, 2.0) + special.xlogy(a, a),
    "activations": lambda a: jax.nn.elu(a) + jax.nn.leaky_relu(a, 0.2) + jax.nn.softplus(a),
    "solve": lambda a: jnp.linalg.solve(a, a[0]) @ jnp.linalg.inv(a) + jnp.linalg.det(a),
    "lstsq": lambda a: jnp.linalg.lstsq(a, a[0])[0] + jnp.linalg.eigvalsh(a),
    "sort": lambda a: jnp.sort(a) + jnp.interp(a, jnp.arange(2.0), a[0]),
    "loop": lambda a: lax.scan(lambda c, i: (c * jnp.floor(i), None), a, jnp.arange(3.0))[0],
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_functions_of_jax_have_no_obstacle(name, x64):
    assert obstacles_in(CONTINUOUS[name]) == {""}


@pytest.mark.parametrize(
    "function",
    [
        # The first three are `leaky_relu` with one part changed.
        lambda a: jnp.where(a >= 1, a, 0.2 * a),
        lambda a: jnp.where(a >= 0, a + 1, 0.2 * a),
        lambda a: jnp.where(a >= 0, a, 0.2 * jnp.exp(a)),
        lambda a: special.ndtr(jnp.where(a > 0, a, 1.0)),
        lambda a: jax.nn.softplus(1.0 * (a > 0)),
        lambda a: jnp.linalg.solve(a + (a > 0), a[0]),
        jnp.linalg.matrix_rank,
    ],
)
def test_a_jump_in_or_before_a_lookalike_is_an_obstacle(function, x64):
    assert "a comparison" in obstacles_in(function)


@pytest.mark.slow
def test_a_row_of_a_table_takes_few_steps():
    heights = np.random.default_rng(0).random(300)
    model = je.Model({"inflow": "-> X"}, lambda x, p, t: [jnp.interp(t, p.knots, p.heights)])
    params = {"knots": np.arange(300), "heights": heights}
    found = je.ode(model, params, {}, [299], max_steps=20 * 300)
    assert found["X"].item() == pytest.approx(np.trapezoid(heights), rel=1e-10)
