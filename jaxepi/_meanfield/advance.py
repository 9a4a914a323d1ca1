"""Taking the moments from one time to another, through breaks and interventions.

    control = control_for(system, t0, end)
    solver_state = start(equations, equations.moments(state), t0, control)
    solver_state = advance(equations, params, solver_state, t, control)

Between calls, `solver_state.moments` may be replaced: with `equations.without_counts`, or by a
filter. All of it can be traced and differentiated forwards. For `grad`, wrap the outermost loop in
`by_forward_mode`.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.masks import select
from jaxepi._base.status import Status
from jaxepi._meanfield.adaptive import attempt_step
from jaxepi._meanfield.breakdown import note_breakdown
from jaxepi._meanfield.equations import Equations, Moments
from jaxepi._meanfield.interventions import has_turned, intervene, is_due
from jaxepi._meanfield.noise import after_draws
from jaxepi._meanfield.solver_state import (
    Control,
    SolverState,
    failing,
    rate_time,
    stops_around,
)
from jaxepi._meanfield.step_equations import StepEquations, unknowns_read
from jaxepi._meanfield.step_sizes import MAX_IMPLICIT
from jaxepi._model.counts import MAX_COUNT
from jaxepi._model.inputs import Params
from jaxepi._model.noise import all_sds, is_valid_sd
from jaxepi._model.noise_clock import periods


class Scheme(enum.Enum):
    AUTOMATIC = enum.auto()
    """Explicit until the model proves stiff, then implicit. Both are compiled."""
    UNTIL_STIFF = enum.auto()
    """The first half of that: it stops short, with `stiff` set, for the caller to go on."""
    EXPLICIT = enum.auto()
    IMPLICIT = enum.auto()
    DISCRETE = enum.auto()
    """The difference equations with step `control.dt`."""


def advance(
    equations: Equations,
    params: Params,
    solver_state: SolverState,
    until: Any,
    control: Control,
    scheme: Scheme = Scheme.AUTOMATIC,
    pause_at: Any = np.inf,
) -> SolverState:
    """The solver's state at `until`, after any interventions then, or where `status` was set.

    It also returns early, to be called again, once `solver_state.steps` reaches `pause_at`.
    """
    solver_state, until = (
        solver_state._replace(arrived=jnp.asarray(False)),
        jnp.asarray(until, float),
    )
    phases = [scheme]
    if scheme is Scheme.AUTOMATIC:
        fits = len(unknowns_read(equations)) <= MAX_IMPLICIT
        phases = [Scheme.UNTIL_STIFF, Scheme.IMPLICIT] if fits else [Scheme.EXPLICIT]

    for phase in phases:

        def goes_on(solver_state: SolverState, phase: Scheme = phase) -> Array:
            is_working = (solver_state.status == Status.OK) & ~solver_state.arrived
            hands_over = solver_state.stiff & (phase is Scheme.UNTIL_STIFF)
            hands_over |= solver_state.may_slide & (not equations.slides)
            return is_working & ~hands_over & (solver_state.steps < pause_at)

        def body(solver_state: SolverState, phase: Scheme = phase) -> SolverState:
            return _step_or_intervene(equations, params, solver_state, until, control, phase)

        solver_state = jax.lax.while_loop(goes_on, body, solver_state)
    return solver_state


def _step_or_intervene(
    equations: Equations,
    params: Params,
    solver_state: SolverState,
    until: Array,
    control: Control,
    scheme: Scheme,
) -> SolverState:
    def step(solver_state: SolverState) -> SolverState:
        if scheme is Scheme.DISCRETE:
            return _difference_step(equations, params, solver_state, until, control)
        ahead = StepEquations(equations, params, solver_state, control)
        return attempt_step(ahead, until, scheme is Scheme.IMPLICIT)

    if equations.system.model.interventions:
        # An At at t0 comes before any step, and must see a gamma noise's first draw.
        solver_state = _with_draws(equations, params, solver_state)
        solver_state = jax.lax.cond(
            solver_state.passes > 0,
            lambda here: intervene(equations, params, here, control),
            step,
            solver_state,
        )
    else:
        solver_state = step(solver_state)
    solver_state = _with_draws(equations, params, solver_state)
    noted = note_breakdown(equations, solver_state.breakdown, solver_state.moments, solver_state.t)
    solver_state = solver_state._replace(
        arrived=solver_state.arrived & (solver_state.passes == 0),
        breakdown=jax.lax.stop_gradient(noted),
    )
    too_large = (solver_state.moments.mean[: equations.slots] > MAX_COUNT).any()
    solver_state = failing(solver_state, too_large, Status.OVERFLOW)
    return failing(solver_state, solver_state.steps > control.max_steps, Status.EVENT_LIMIT)


def _with_draws(equations: Equations, params: Params, solver_state: SolverState) -> SolverState:
    """Add the variance of the noises that are drawn now."""
    model, (mean, covariance), before = (
        equations.system.model,
        solver_state.moments,
        solver_state.noise_clock,
    )
    if covariance is None or not model.noise:
        return solver_state
    for sd in all_sds(model, params):
        solver_state = failing(solver_state, ~is_valid_sd(sd).all(), Status.BAD_RATE)
    if before is None:
        return solver_state
    clock, *moments = after_draws(model, params, before, solver_state.t, mean, covariance)
    steps = solver_state.steps + (solver_state.t >= before.due_from(periods(model)))
    return solver_state._replace(moments=Moments(*moments), noise_clock=clock, steps=steps)


def _difference_step(
    equations: Equations, params: Params, solver_state: SolverState, until: Array, control: Control
) -> SolverState:
    """x + dt * drift(x, t); or else note a stop or the goal, if one is at the present step."""
    t, mean, dt = solver_state.t, solver_state.moments.mean, control.dt
    has_interventions = bool(equations.system.model.interventions)

    def stop_is_at(t: Array) -> Array:
        return stops_around(equations, solver_state)[1] < t + dt / 2

    def entering(solver_state: SolverState, t: Array) -> SolverState:
        at_stop = stop_is_at(t)
        t = jnp.where(at_stop, stops_around(equations, solver_state)[1], t)
        needs_pass = has_turned(equations, solver_state.moments.mean, params, t, solver_state.held)
        needs_pass |= (at_stop & has_interventions) | is_due(equations, solver_state, t, control)
        return solver_state._replace(
            t=t,
            at_stop=at_stop,
            stops_passed=solver_state.stops_passed + at_stop,
            passes=needs_pass.astype(np.int32),
        )

    t_rates = rate_time(equations, solver_state, t)
    stepped = mean + dt * equations.drift(mean, params, t_rates)
    overdrawn = ((stepped < -1e-12 * jnp.abs(mean) - 1e-90) & equations.is_amount(mean)).any()
    moved = solver_state._replace(
        moments=Moments(equations.without_negatives(stepped), None), steps=solver_state.steps + 1
    )
    waits = stop_is_at(t)
    later = control.t0 + (jnp.round((t - control.t0) / dt) + 1) * dt
    moved = entering(select(waits, solver_state, moved), jnp.where(waits, t, later))

    is_bad = equations.rates_are_bad(mean, params, t_rates, 1e-12)
    stopped = failing(failing(solver_state, is_bad, Status.BAD_RATE), True, Status.STEP_TOO_LARGE)
    moved = select((is_bad | overdrawn) & ~waits, stopped, moved)
    arrived = solver_state._replace(arrived=jnp.asarray(True))
    return select((until < t + dt / 2) & ~waits, arrived, moved)
