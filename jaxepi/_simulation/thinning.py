"""Exact simulation when the rates or a condition read the time (Lewis and Shedler 1979).

A lane bounds its total rate over a window, and draws a candidate time at that constant rate. The
candidate is an event with the probability (true rate) / (bound). Any window gives the right law,
so a lane sizes its own by trial: it doubles one that held no candidate, and halves one whose
candidate was turned down.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.status import Status
from jaxepi._model.events import add_up, sum_axes
from jaxepi._model.structure import Blocks
from jaxepi._model.system import System
from jaxepi._random.streams import Words, exponential, uniform
from jaxepi._simulation.event_loop import scan_block
from jaxepi._simulation.intervals import bounds, evaluate
from jaxepi._simulation.ledgers import open_ledger
from jaxepi._simulation.method import Lanes, Leg, Stepper

# A window this wide reaches to infinity, before the model's arithmetic on t overflows.
_ENDLESS = 2.0**100
# Where a rate may be negative or NaN, it is looked at this often, as a share of 1 + t - t0.
_CHECK_EVERY = 2.0**-8
# The share by which rounding may take a rate past its bound.
_ROUNDING = 1e-9
# A run fails after this many steps in a row that hardly move its clock.
_MAX_STALLED_STEPS = 4096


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

        def step(carry: Any, words: Words, is_first: Array) -> tuple[Any, Any]:
            carried, t, window, spacing, steps, outbreak, tally = carry
            state = ledger.state(carried)
            flows = _flows(leg, state, t)
            chance = jnp.abs(_total(flows)) * spacing
            share = uniform(words) / chance
            choice = ledger.choose(flows, share)
            moving = leg.moving(state, t) & choice.valid & (chance <= 1 + _ROUNDING)
            carried, emitted = ledger.enter(carried, choice, moving & (share < 1))
            if leg.witness:
                fired = ledger.as_events(choice, moving & (share < 1))
                tally += leg.witness.step(state, t, fired, jnp.zeros_like(t))

            state = ledger.state(carried)
            window = jnp.where(moving & (spacing > 0) & (share >= 1), window / 2, window)
            goes_on = moving & ~leg.halted(state, t)
            later, next_window, next_spacing = _propose(leg, state, t, window, words.first)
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
        has_stalled = (fired == 0) & (t - lanes.t <= 8 * length * _least_window(t))
        stalled = jnp.where(has_stalled, memory.stalled + steps.astype(jnp.int32), 0)
        # Only a rate that is bad, or above its bound, stops a lane that is free to move.
        refused = leg.moving(state, t) & (steps < length)
        is_bad = _any(~(flow >= 0) | (flow == np.inf) for flow in _flows(leg, state, t))
        fault = jnp.where(is_bad, np.int32(Status.BAD_RATE), np.int32(Status.INACCURATE))
        failed = refused | ((stalled > _MAX_STALLED_STEPS) & (steps > 0))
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


def _flows(leg: Leg, state: Blocks, t: Array) -> Blocks:
    def of_one_lane(state: Blocks, params: Any, t: Array) -> Blocks:
        return evaluate(functools.partial(leg.system.flows, state, params), t)

    return leg.params.map(of_one_lane, state, t)


def _total(blocks: Blocks) -> Array:
    return add_up(sum_axes(block, block.ndim - 1) for block in blocks)


def _any(blocks: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, (b.any(tuple(range(b.ndim - 1))) for b in blocks))


def _least_window(t: Array) -> Array:
    """Just enough to reach the next double, except very near zero."""
    return jnp.abs(t) * (1.001 * 2.0**-53) + 2.0**-70


def _survey(leg: Leg, state: Blocks, start: Array, end: Array) -> tuple[Array, Array]:
    """A bound on the total rate, and whether a rate may be negative or NaN.

    The bound is infinite where a condition may turn, so that the windows close in on that time.
    """
    system = leg.system

    def of_one_lane(state: Blocks, params: Any, start: Array, end: Array) -> Any:
        return [
            bounds(functools.partial(function, state, params), start, end)
            for function in (system.flows, system.conditions)
        ]

    flows, truths = leg.params.map(of_one_lane, state, start, end)
    ceiling = _total(flows.upper)
    ceiling = jnp.where(ceiling <= 0, 0.0, ceiling)
    if system.conditions_read_time:
        ceiling = jnp.where(_any(map(operator.ne, truths.lower, truths.upper)), np.inf, ceiling)
    doubts = ((lower < 0) | nan for lower, nan in zip(flows.lower, flows.maybe_nan, strict=True))
    return ceiling, _any(doubts)


def _propose(leg: Leg, state: Blocks, t: Array, window: Array, word: Array) -> tuple[Array, ...]:
    """The next time to look at, with the window and the spacing to remember there."""
    least = _least_window(t)
    window = jnp.maximum(window, least)
    end = jnp.minimum(jnp.where(window < _ENDLESS, t + window, np.inf), leg.barrier)
    # What the rates jump to at a break has no bearing on the window before it.
    before_barrier = leg.barrier * (1 - jnp.sign(leg.barrier) * 2.0**-53) - 2.0**-1000
    ceiling, in_doubt = _survey(leg, state, t, jnp.maximum(jnp.minimum(end, before_barrier), t))
    in_doubt &= end - t > _CHECK_EVERY * (1 + t - leg.t0)
    # XLA keeps a quotient, where it would repeat any cheaper work for each result below.
    spacing = 1 / jnp.where(in_doubt, np.inf, ceiling)

    candidate = t + exponential(word) * spacing
    is_candidate = (spacing > 0) & (candidate < end)
    is_crossed = ~is_candidate & ((spacing > 0) | (window <= least))
    growth = jnp.where(is_crossed, jnp.where(end < leg.barrier, 2.0, 1.0), 0.25)
    return (
        jnp.where(is_candidate, candidate, jnp.where(is_crossed, end, t)),
        jnp.where(is_candidate, window, growth * window),
        jnp.where(is_candidate, spacing, 0.0),
    )
