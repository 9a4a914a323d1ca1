"""Exact simulation when the rates or a condition read the time (Lewis and Shedler 1979).

A lane bounds its total rate over a window, and draws a candidate time at that constant rate. The
candidate is an event with the probability (true rate) / (bound). Any window gives the right law,
so a lane sizes its own by trial: it doubles one that held no candidate, and halves one whose
candidate was turned down.
"""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.status import Status
from jaxepi._model.structure import Blocks
from jaxepi._model.system import System
from jaxepi._random.streams import uniform
from jaxepi._simulation.event_loop import Drawn, scan_block
from jaxepi._simulation.leaps import has_bad_rate, lane_total
from jaxepi._simulation.ledgers import open_ledger
from jaxepi._simulation.method import Lanes, Leg, Stepper
from jaxepi._simulation.windows import MAX_STALLED_STEPS, SLACK, flows_at, least_window, survey


class _Memory(NamedTuple):
    window: Array
    spacing: Array
    """One over the bound under which the lane's time was drawn, or 0 if that is no candidate."""
    stalled: Array


class Thinning(Stepper):
    """A step judges the candidate at the lane's time, then moves that time on.

    So a lane that has passed `stop` judges its candidate on a later leg, and stopping never
    changes the path.
    """

    def memory(self, system: System, width: int) -> _Memory:
        return _Memory(jnp.ones(width), jnp.zeros(width), jnp.zeros(width, jnp.int32))

    def restart(self, lanes: Lanes) -> Lanes:
        spacing = jnp.zeros_like(lanes.memory.spacing)
        return lanes._replace(memory=lanes.memory._replace(spacing=spacing))

    def advance(self, leg: Leg, lanes: Lanes) -> Lanes:
        length = leg.block
        ledger = open_ledger(leg.system.structure, lanes.state, length)

        def step(carry: Any, drawn: Drawn) -> tuple[Any, Any]:
            carried, t, window, spacing, steps, outbreak, tally = carry
            state = ledger.state(carried)
            flows = flows_at(leg, state, t)
            chance = jnp.abs(lane_total(flows)) * spacing
            share = uniform(drawn.words) / chance
            choice = ledger.choose(flows, share)
            moving = leg.moving(state, t) & choice.valid & (chance <= SLACK)
            carried, emitted = ledger.enter(carried, choice, moving & (share < 1))
            if leg.witness:
                fired = ledger.as_events(choice, moving & (share < 1))
                tally += leg.witness.step(state, t, fired, jnp.zeros_like(t))

            state = ledger.state(carried)
            window = jnp.where(moving & (spacing > 0) & (share >= 1), window / 2, window)
            goes_on = moving & ~leg.halted(state, t)
            later, next_window, next_spacing = _propose(leg, state, t, window, drawn.wait)
            if leg.witness:
                end = jnp.where(goes_on, jnp.minimum(later, leg.stop), t)
                tally += leg.witness.wait(state, t, end, lanes.steps + steps)
            return (
                carried,
                jnp.where(goes_on, later, t),
                jnp.where(goes_on, next_window, window),
                jnp.where(goes_on, next_spacing, jnp.where(moving, 0.0, spacing)),
                steps + moving,
                leg.note_peak(outbreak, state, t),
                tally,
            ), emitted

        memory, no_steps = lanes.memory, jnp.zeros_like(lanes.steps)
        first = (ledger.opening(), lanes.t, memory.window, memory.spacing, no_steps)
        (carried, t, window, spacing, steps, outbreak, tally), emitted = scan_block(
            leg,
            lanes,
            step,
            (*first, lanes.outbreak, lanes.tally),
        )
        state, (events, fired) = ledger.state(carried), ledger.close(carried, emitted)
        has_stalled = (fired == 0) & (t - lanes.t <= 8 * length * least_window(t))
        stalled = jnp.where(has_stalled, memory.stalled + steps.astype(jnp.int32), 0)
        # Only a rate that is bad, or above its bound, stops a lane that is free to move.
        refused = leg.moving(state, t) & (steps < length)
        is_bad = has_bad_rate(flows_at(leg, state, t))
        fault = jnp.where(is_bad, np.int32(Status.BAD_RATE), np.int32(Status.INACCURATE))
        failed = refused | ((stalled > MAX_STALLED_STEPS) & (steps > 0))
        return lanes._replace(
            t=t,
            state=state,
            events=tuple(map(operator.add, lanes.events, events)),
            steps=lanes.steps + steps,
            status=jnp.where(failed, fault, lanes.status),
            memory=_Memory(window, spacing, stalled),
            outbreak=outbreak,
            tally=tally,
        )


def _propose(leg: Leg, state: Blocks, t: Array, window: Array, wait: Array) -> tuple[Array, ...]:
    """The next time to look at, with the window and the spacing to remember there."""
    least = least_window(t)
    window = jnp.maximum(window, least)
    end, _, upper, is_usable = survey(leg, state, t, window, leg.barrier)
    ceiling = lane_total(upper)
    # XLA keeps a quotient, where it would repeat any cheaper work for each result below.
    spacing = 1 / jnp.where(is_usable, jnp.where(ceiling <= 0, 0.0, ceiling), np.inf)

    candidate = t + wait * spacing
    is_candidate = (spacing > 0) & (candidate < end)
    is_crossed = ~is_candidate & ((spacing > 0) | (window <= least))
    growth = jnp.where(is_crossed, jnp.where(end < leg.barrier, 2.0, 1.0), 0.25)
    return (
        jnp.where(is_candidate, candidate, jnp.where(is_crossed, end, t)),
        jnp.where(is_candidate, window, growth * window),
        jnp.where(is_candidate, spacing, 0.0),
    )
