"""The same SIR model in other tools. Each function returns a call that does `runs` runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def with_rebop(
    population: int, infected: int, until: float, saves: int, runs: int
) -> Callable[[], Any]:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(2 / population, ["S", "I"], ["I", "I"])
    model.add_reaction(1.0, ["I"], ["R"])
    initial = {"S": population - infected, "I": infected}
    return lambda: [model.run(initial, tmax=until, nb_steps=saves - 1) for _ in range(runs)]


def with_gillespy2(population: int, times: np.ndarray, runs: int) -> Callable[[], Any]:
    import gillespy2

    model = gillespy2.Model(name="sir")
    model.add_parameter(gillespy2.Parameter("per_pair", 2 / population))
    model.add_parameter(gillespy2.Parameter("removal", 1.0))
    for name, count in {"S": population - 1, "I": 1, "R": 0}.items():
        model.add_species(gillespy2.Species(name, count))
    model.add_reaction(gillespy2.Reaction("infect", {"S": 1, "I": 1}, {"I": 2}, rate="per_pair"))
    model.add_reaction(gillespy2.Reaction("recover", {"I": 1}, {"R": 1}, rate="removal"))
    model.timespan(times)
    solvers: list[Any] = []

    def run() -> Any:
        # Built in the first call, so that its compilation counts as start-up.
        if not solvers:
            solvers.append(gillespy2.SSACSolver(model=model))
        return model.run(solver=solvers[0], number_of_trajectories=runs)

    return run


def with_plain_vmap(population: int, infected: int, runs: int) -> Callable[[], Any]:
    def event(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        key, s, i, t, peak, peak_time = carry
        key, for_event = jax.random.split(key)
        wait, choice = jax.random.uniform(for_event, (2,))
        infection = 2 * s * i / population
        infects = choice * (infection + i) < infection
        t, s, i = t - jnp.log1p(-wait) / (infection + i), s - infects, i + 2 * infects - 1
        return key, s, i, t, jnp.maximum(peak, i), jnp.where(i > peak, t, peak_time)

    def outbreak(key: jax.Array) -> Any:
        start = (key, population - infected, infected, 0.0, infected, 0.0)
        return jax.lax.while_loop(lambda carry: carry[2] > 0, event, start)[1:]

    compiled, keys = jax.jit(jax.vmap(outbreak)), jax.random.split(jax.random.key(0), runs)
    return lambda: jax.block_until_ready(compiled(keys))
