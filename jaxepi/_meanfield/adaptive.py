"""One attempt at a step of the differential equations, which is then accepted or refused.

The error estimate assumes smooth equations, and a *switch*, a comparison in the user's code, breaks
this. So a step in which a switch flips is refused, and the instant is found by bisection. The
instant at which a rate drains its source is found in the same way.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxepi._base.masks import select
from jaxepi._base.status import Status
from jaxepi._meanfield import crossings, sliding, step_sizes
from jaxepi._meanfield.interventions import has_turned, is_due
from jaxepi._meanfield.solver_state import (
    SolverState,
    before_delays,
    before_draws,
    failing,
    rate_time,
    stops_around,
)
from jaxepi._meanfield.step_equations import StepEquations, unknowns_read
from jaxepi._meanfield.steppers import explicit_step, implicit_step


def attempt_step(step: StepEquations, until: Array, implicit: bool) -> SolverState:
    """The state after the step if it is accepted, or else the same state with a new sizing."""
    equations, solver_state, t = step.equations, step.solver_state, step.solver_state.t
    slots = step.y[: equations.slots]
    drift = step.drift(t, slots)
    before, (_, closing, _) = jax.jvp(step.switches, (t, slots), (jnp.ones_like(t), drift))
    sizing, fastest = (
        (solver_state.sizing, 0.0)
        if implicit
        else step_sizes.power_iteration(step, solver_state.sizing)
    )
    precision = step.tick * sizing.coarseness
    proposed = stop_gradient(step_sizes.proposed_length(step, sizing, fastest, before, closing))

    scheduled = stops_around(equations, solver_state)[1]
    stop = before_draws(equations, solver_state, before_delays(solver_state, scheduled))
    target = jnp.where(stop <= until, stop, until)
    lands = t + proposed >= target
    reached = jnp.where(lands, target, t + proposed)
    h = reached - t
    if implicit:
        y, error = implicit_step(step.field, t, step.y, h, unknowns_read(equations))
    else:
        y, error = explicit_step(step.field, t, step.y, h)
    ratio = stop_gradient(step_sizes.error_ratio(step, y, error, (drift > 0) & implicit))
    is_shortest = jnp.minimum(proposed, h) <= precision
    # The shortest step is always taken. If it meets a bad rate, it stops where that is seen.
    euler = step.y.at[: equations.slots].add(h * drift)
    y = jnp.where(jnp.isfinite(y).all(), y, euler)

    if step.traits.surfaces:
        y, flipped = crossings.unless_bounced(step, reached, y, euler, before)
    else:
        flipped = step.switches(reached, y).sides != before.sides
    mode, may_slide = (
        step.sliding or solver_state.sliding,
        flipped.any() & (step.traits.surfaces > 0),
    )
    if step.traits.may_drain:
        ends = step.y[: equations.slots], y[: equations.slots]
        t_rates = rate_time(equations, solver_state, reached)
        drained = sliding.drained_after(equations, mode, *ends, step.params, t_rates)
        may_slide |= drained.any()
        if equations.slides:
            flipped = jnp.concatenate([flipped, drained & ~mode.drained])
            closing, mode = step.with_cells(closing, drift), mode._replace(drained=drained)
    is_triggered = has_turned(equations, y, step.params, reached, solver_state.held)
    switched = flipped.any() | is_triggered
    accepted = is_shortest | ((ratio <= 1) & ~switched)
    at_stop = lands & (stop <= until)
    is_event = accepted & flipped.any() & ~at_stop
    if flipped.size:
        reached, y = jax.lax.cond(
            is_event,
            functools.partial(crossings.across, step),
            lambda t, y, *_: (t, y),
            reached,
            y,
            flipped,
            closing,
        )
    if step.sliding is not None:
        y, mode = jax.lax.cond(
            accepted & (mode.any() | flipped.any()),
            functools.partial(crossings.slide, step),
            lambda _, y, mode: (y, mode),
            *(reached, y, mode),
        )

    sizing = step_sizes.next_sizing(step, sizing, h, reached, ratio, fastest, accepted, switched)
    has_interventions = bool(equations.system.model.interventions)
    needs_pass = at_stop | is_triggered | is_due(equations, solver_state, reached, step.control)
    at_stop &= stop == scheduled
    moved = solver_state._replace(
        t=reached,
        moments=step.unravel(y),
        stops_passed=solver_state.stops_passed + at_stop,
        at_stop=at_stop,
        sliding=mode,
        passes=(needs_pass & has_interventions).astype(np.int32),
        # After an event, a step of length zero takes the derivative back to the set time.
        arrived=lands & (stop > until) & ~is_event,
    )
    is_bad, ends_bad = jax.vmap(step.rates_are_bad)(jnp.stack([t, reached]), jnp.stack([step.y, y]))
    moved = failing(moved, ends_bad, Status.BAD_RATE)
    moved = failing(moved, ~jnp.isfinite(y).all(), Status.INACCURATE)
    moved = select(accepted, moved, solver_state)._replace(
        sizing=sizing,
        steps=solver_state.steps + ~(accepted & lands & ~is_event),
        stiff=solver_state.stiff | step_sizes.is_stiff(step, sizing, fastest),
    )
    if not equations.slides:
        moved = select(may_slide, solver_state._replace(may_slide=may_slide), moved)
    return select(is_bad, failing(solver_state, True, Status.BAD_RATE), moved)
