"""The equations and switches that hold throughout one step, as functions of a flat vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxepi._meanfield import sliding, sources
from jaxepi._meanfield.equations import Equations, Sliding
from jaxepi._meanfield.interventions import visible_state
from jaxepi._meanfield.solver_state import Control, SolverState, rate_time
from jaxepi._model import events, rates
from jaxepi._model.inputs import Params
from jaxepi._tracing.switches import Switches, switches_in


def unknowns_read(equations: Equations) -> np.ndarray:
    """The entries of the flattened moments on which their slope depends."""
    covariances = equations.size + np.arange(equations.size**2 if equations.noise else 0)
    return np.concatenate([np.arange(equations.slots), covariances])


class StepEquations:
    """Those for the step from `solver_state`, between its stops and in its sliding mode."""

    def __init__(
        self, equations: Equations, params: Params, solver_state: SolverState, control: Control
    ) -> None:
        self.equations, self.params = equations, params
        self.solver_state, self.control = solver_state, control
        self.y, self.unravel = ravel_pytree(solver_state.moments)
        self.traits = equations.traits(params)
        self.sliding: Sliding | None = None
        if equations.slides and (self.traits.may_drain or self.traits.surfaces):
            mean, t = solver_state.moments.mean, rate_time(equations, solver_state, solver_state.t)
            self.sliding = sliding.still_sliding(equations, solver_state.sliding, mean, params, t)
        # A rate may count from a negative t0, and then resolves times near 0 no better than t0.
        clock = jnp.maximum(jnp.abs(solver_state.t), jnp.abs(control.t0))
        self.tick = stop_gradient(4e-15 * jnp.maximum(clock, 1e-9 * control.span))

    def field(self, t: Array, y: Array) -> Array:
        t = rate_time(self.equations, self.solver_state, t)
        slope = self.equations.slope(self.unravel(y), self.params, t, self.sliding)
        return ravel_pytree(slope)[0]

    def drift(self, t: Array, mean: Array) -> Array:
        t = rate_time(self.equations, self.solver_state, t)
        return self.equations.drift(mean, self.params, t, self.sliding)[: self.equations.slots]

    def switches(self, t: Array, y: Array) -> Switches:
        system, params, slots = self.equations.system, self.params, y[: self.equations.slots]

        def users_code(x: Params, t_rates: Array, state: Array, t: Array) -> object:
            raw = rates.raw_rates(system.structure, system.model.rates, x, params, t_rates)
            return raw, system.conditions(state, params, t)  # type: ignore[arg-type]

        t_rates = rate_time(self.equations, self.solver_state, t)
        state, seen = visible_state(self.equations, slots), self.equations.lifted(slots)
        if self.sliding is not None:
            seen = self.equations.occupied(slots, self.sliding.drained)
        if self.sliding is not None and self.traits.surfaces:
            # On a surface, rounding would throw its switch at every step.
            surfaces = self.equations.surfaces(slots, params, t_rates, self.sliding)
            seen = surfaces.beside(jnp.zeros_like(surfaces.valid))
        x = events.totals(system.structure, self.equations.state(seen))
        return switches_in(users_code, x, t_rates, state, t)

    def margins(self, t: Array, y: Array) -> Array:
        """Those of the switches, and then each cell's amount if a rate may drain one."""
        return self.with_cells(self.switches(t, y).margins, y)

    def with_cells(self, by_switch: Array, slots: Array) -> Array:
        if self.sliding is None or not self.traits.may_drain:
            return by_switch
        return jnp.concatenate([by_switch, sources.by_cell(self.equations.system.structure, slots)])

    def rates_are_bad(self, t: Array, y: Array) -> Array:
        t = rate_time(self.equations, self.solver_state, t)
        return self.equations.rates_are_bad(y, self.params, t, 100 * self.control.rtol)
