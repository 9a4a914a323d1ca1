"""Moving lanes towards a goal with any method, through breaks and interventions."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.compilation import repeated
from jaxepi._base.masks import fail, select
from jaxepi._base.status import Status
from jaxepi._model import knots
from jaxepi._model.events import total_infected
from jaxepi._model.interventions import When
from jaxepi._model.noise_clock import Periods, first_clock, periods
from jaxepi._model.structure import Blocks
from jaxepi._model.system import System
from jaxepi._random.streams import Words
from jaxepi._simulation import noise
from jaxepi._simulation.interventions import Interventions
from jaxepi._simulation.lanes import in_any
from jaxepi._simulation.method import (
    LaneParams,
    Lanes,
    Method,
    Outbreak,
    ScoreHook,
    StepContext,
    Stepper,
)
from jaxepi._simulation.tuning import Tuning

# Steps are numbered in 32 bits, and a block may run a little past the limit.
MOST_EVENTS = 4_000_000_000
EVENTS_WITH_A_HORIZON = 1_000_000_000


class RunArgs(NamedTuple):
    """What all lanes of a call have in common, and is traced."""

    params: LaneParams
    t0: Any
    max_events: Any
    score_hook: ScoreHook | None = None
    prepared: Any = None
    """From `Driver.prepare`."""


@dataclass(frozen=True)
class Driver:
    """The static part of a simulation. Equal drivers share their compiled kernels."""

    system: System
    method: Method
    tuning: Tuning
    to_extinction: bool = False
    """Whether a lane follows its peak, and stops when its outbreak is over."""
    scored: bool = False
    """Whether its runs must be those whose score can be followed."""
    wants_times: bool = True
    """If not, its runs go to extinction, and neither their times nor their peak are reported."""
    sets_out_together: bool = False
    """Whether all lanes start at one time, with the same parameters and goal."""

    @functools.cached_property
    def stepper(self) -> Stepper:
        self.method._check_features(self.system)
        method = self.method
        if self._clockless_stepper:
            return self._clockless_stepper
        return (method._stepper if self.scored else method._stepper_without_score)(self.system)

    @functools.cached_property
    def _clockless_stepper(self) -> Stepper | None:
        system, model = self.system, self.system.model
        reads_time = system.rates_read_time or system.derived_read_time
        if self.wants_times or reads_time or model.breaks or model.interventions or model.noise:
            return None
        return self.method._stepper_without_clock(system)

    @property
    def has_clock(self) -> bool:
        return self._clockless_stepper is None

    @property
    def lockstep(self) -> bool:
        """Whether they stay at one time. A `When` would hold up only those whose state turns it."""
        waits = self.system.has(When)
        return self.sets_out_together and self.stepper.keeps_lockstep and not waits

    def prepare(self, params: LaneParams) -> Any:
        return self.stepper.prepare(params)

    @functools.cached_property
    def _interventions(self) -> Interventions:
        return Interventions(self.system, self.method, self.stepper, self.tuning)

    @functools.cached_property
    def _noise_periods(self) -> Periods:
        # A method that takes single events cannot stop for a draw, so its steps become barriers.
        step = self.method._time_step if self.method._one_event_a_step else None
        return periods(self.system.model, step)

    def start(self, state: Blocks, key: Words, t0: Any, noise_origin: Any = None) -> Lanes:
        """New runs. A state that holds NaN marks its lane as bad input.

        With `noise_origin` they continue runs that began then. Each noise that has an `every`
        keeps its value in `state` until its next multiple after that time.
        """
        structure, model, (width,) = self.system.structure, self.system.model, key.first.shape
        t, zeros = jnp.full(width, t0, float), jnp.zeros(width, jnp.int32)
        interventions, outbreak = self._interventions.start(t0, width), None
        if self.to_extinction:
            infected = total_infected(structure, state)
            outbreak = Outbreak(jax.lax.complex(infected, t), jnp.where(infected > 0, np.inf, t))
        is_bad = in_any(map(jnp.isnan, state))
        return Lanes(
            t=t,
            state=state,
            events=tuple(jnp.zeros((*item.shape, width)) for item in structure.transitions),
            steps=zeros.astype(jnp.uint32),
            status=jnp.where(is_bad, np.int32(Status.BAD_INPUT), zeros),
            key=key,
            memory=self.stepper.memory(self.system, width),
            interventions=interventions,
            outbreak=outbreak,
            noise_clock=first_clock(model, self._noise_periods, t, noise_origin),
        )

    def barrier(self, lanes: Lanes) -> Array:
        if lanes.noise_clock is None:
            return self._interventions.next_due(lanes)
        next_draw = lanes.noise_clock.next_draw(self._noise_periods)
        return jnp.minimum(self._interventions.next_due(lanes), next_draw)

    def holds_until(self, lanes: Lanes) -> Array:
        """The time before which the lanes that have arrived keep their state."""
        until = jnp.minimum(lanes.t, self._interventions.next_due(lanes))
        return until if lanes.noise_clock is None else jnp.minimum(until, self._noise_due(lanes))

    def _noise_due(self, lanes: Lanes) -> Array:
        clock = lanes.noise_clock
        assert clock is not None
        return clock.due_from(self._noise_periods)

    def resume(self, state: Blocks, key: Words, t0: Any, t: Any, memory: Any) -> Lanes:
        """Runs that began at `t0` and have arrived at `t`, so that what was due then is done.

        `memory` is their `(held, backlog)` from then, or None if the model has only `At`s.
        """
        lanes = self.start(state, key, t, noise_origin=t0)
        if lanes.interventions is None:
            return lanes
        return lanes._replace(
            interventions=self._interventions.resume(lanes.interventions, t, memory)
        )

    def is_over(self, lanes: Lanes, goal: Array) -> Array:
        """Whether the infection is extinct, with nothing to come by `goal` that may revive it."""
        assert lanes.outbreak is not None
        extinct = lanes.outbreak.extinct_at < np.inf
        if lanes.interventions is None:
            return extinct
        coming = self._interventions.next_that_may_infect(lanes.interventions)
        return extinct & ((coming > goal) | (coming == np.inf))

    def context(self, args: RunArgs, lanes: Lanes, goal: Array) -> StepContext:
        """The stretch up to each lane's `goal`, or its barrier if that comes first."""
        barrier, held = self.barrier(lanes), lanes.interventions.held if lanes.interventions else ()

        def halted(state: Blocks, t: Array) -> Array:
            reasons = [self._interventions.has_turned(args.params, state, t, held)]
            if lanes.outbreak is not None:
                alive = total_infected(self.system.structure, state) > 0
                reasons.append(alive != (lanes.outbreak.extinct_at == np.inf) if held else ~alive)
            return in_any(reasons)

        stop = jnp.minimum(goal, barrier)
        shared = (self.system, self.tuning, args.params, args.t0)
        hooks = (halted, args.score_hook, args.prepared)
        return StepContext(*shared, stop, barrier, held, *hooks, self.lockstep)

    def turn(self, args: RunArgs, lanes: Lanes, goal: Array, busy: Array) -> tuple[Lanes, Array]:
        """Advance the `busy` lanes by one block, and tell which have now arrived at `goal`."""
        busy = busy & (lanes.status == Status.OK)
        may_move = busy & ~self.is_over(lanes, goal) if self.to_extinction else busy
        context = self.context(args, lanes, jnp.where(may_move & _settled(lanes), goal, -np.inf))
        outbreak = lanes.outbreak
        lanes = self.stepper.advance(context, lanes)
        if knots.limiting_reads(self.system):
            lanes = self._fail_beyond_tables(args, lanes, context.stop)
        if lanes.noise_clock is not None:
            now = jnp.minimum(lanes.t, jnp.minimum(goal, context.barrier))
            lanes = self._draw_noise(context, lanes, now, may_move & (lanes.status == Status.OK))
        is_spent = lanes.steps > args.max_events
        lanes = lanes._replace(status=fail(lanes.status, is_spent, Status.EVENT_LIMIT))
        if lanes.interventions is not None:
            # A state between two passes lasts no time, so it is no peak and no extinction.
            outbreak = select(_settled(lanes), lanes.outbreak, outbreak)
            now = jnp.minimum(lanes.t, jnp.minimum(goal, context.barrier))
            lanes = self._interventions.apply(
                context, lanes, now, busy & (lanes.status == Status.OK)
            )
            lanes = lanes._replace(outbreak=context.note_peak(outbreak, lanes.state, now))
        if lanes.outbreak is not None:
            alive = total_infected(self.system.structure, lanes.state) > 0
            since = jnp.where(alive, np.inf, jnp.minimum(lanes.outbreak.extinct_at, lanes.t))
            noted = lanes.outbreak._replace(extinct_at=since)
            lanes = lanes._replace(outbreak=select(_settled(lanes), noted, outbreak))
        arrived = lanes.t >= goal
        if self.to_extinction:
            arrived |= self.is_over(lanes, goal)
        return lanes, arrived & busy & _settled(lanes) & (lanes.status == Status.OK)

    def towards(
        self, args: RunArgs, lanes: Lanes, busy: Array, goal: Any, turns: Any
    ) -> tuple[Lanes, Array, Array]:
        """Turn until the `busy` lanes are at `goal`, or one fails, or `turns` are used up.

        Returns the lanes, which of them have not arrived, and the turns left. `t` may lie past
        `goal`: to change a lane's state or key, set `t` back and call `stepper.restart`.
        """
        goals = jnp.full_like(lanes.t, goal)
        args = args._replace(prepared=self.prepare(args.params))

        def goes_on(carry: tuple[Lanes, Array, Array]) -> Array:
            return carry[1].any() & (carry[0].status == Status.OK).all() & (carry[2] > 0)

        def turn(carry: tuple[Lanes, Array, Array]) -> tuple[Lanes, Array, Array]:
            lanes, arrived = self.turn(args, carry[0], goals, carry[1])
            return lanes, carry[1] & ~arrived, carry[2] - 1

        # The goal is often only a few turns away.
        step = repeated(turn, self.tuning.turns_to_a_check // 4)
        return jax.lax.while_loop(goes_on, step, (lanes, busy, jnp.asarray(turns, jnp.int64)))

    def _draw_noise(self, context: StepContext, lanes: Lanes, now: Array, busy: Array) -> Lanes:
        """Draw the noises that are due. Interventions at the same time see the new values."""
        is_due = busy & (now >= self._noise_due(lanes))
        restarted = self.stepper.restart(lanes._replace(t=now))
        # A draw counts as a step, or a run in which nothing else happens might never end.
        lanes = select(is_due, restarted._replace(steps=restarted.steps + 1), lanes)
        return noise.draw_due(context, lanes, self._noise_periods, jnp.where(is_due, now, -np.inf))

    def _fail_beyond_tables(self, args: RunArgs, lanes: Lanes, stop: Array) -> Lanes:
        """For the runs that could not be checked beforehand, such as those with no horizon."""
        now = jnp.minimum(lanes.t, stop)
        is_out = args.params.map(lambda _, p, t: knots.is_overrun(self.system, p, t), (), now)
        return lanes._replace(status=fail(lanes.status, is_out & (stop > -np.inf), Status.BAD_RATE))


def _settled(lanes: Lanes) -> Any:
    return True if lanes.interventions is None else lanes.interventions.unsettled == 0
