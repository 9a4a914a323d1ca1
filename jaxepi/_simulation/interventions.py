"""Breaks and interventions in many lanes: when the next is due, and applying those that are.

What one pass over the interventions does to one run is the same in every engine, and is in
`_model/passes.py`.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.masks import fail, select
from jaxepi._base.status import Status
from jaxepi._model import delays, effects, equality, passes
from jaxepi._model.rounding import GRID_SLACK
from jaxepi._model.schedule import schedule
from jaxepi._model.structure import Blocks
from jaxepi._model.system import System
from jaxepi._random.streams import Words
from jaxepi._simulation import samplers
from jaxepi._simulation.lanes import in_any
from jaxepi._simulation.method import (
    InterventionState,
    LaneParams,
    Lanes,
    Method,
    ScoreHook,
    StepContext,
    Stepper,
)
from jaxepi._simulation.tuning import Tuning


@dataclass(frozen=True)
class Interventions:
    """Those of one model, as one method meets them."""

    system: System
    method: Method
    stepper: Stepper
    tuning: Tuning

    @functools.cached_property
    def _schedule(self) -> tuple[np.ndarray, np.ndarray]:
        """The barriers, and what is due at each, with a last one that never comes."""
        times, due = schedule(self.system.model, not self.stepper.applies_movements)
        return np.append(times, np.inf), np.pad(due, ((0, 1), (0, 0)))

    @functools.cached_property
    def _delays_that_infect(self) -> list[int]:
        """The positions of the delayed changes that may bring infection in."""
        model, shapes = self.system.model, self.system.input_shapes
        infected = [item.infected for item in self.system.structure.compartments]
        return [
            i for i in delays.delays_of(model) if effects.gains(model, i, shapes)[infected].any()
        ]

    def start(self, t0: Any, width: int) -> InterventionState | None:
        if not (self.system.model.breaks or self.system.model.interventions):
            return None
        zeros = jnp.zeros(width, jnp.int32)
        backlog = passes.first_backlog(self.system, t0, self.method._time_step)
        return InterventionState(
            upcoming=zeros + (self._schedule[0] < t0).sum(dtype=jnp.int32),
            held=tuple(jnp.zeros((*shape, width), bool) for shape in self.system.condition_shapes),
            backlog=jax.tree.map(lambda one: jnp.repeat(one[..., None], width, -1), backlog),
            passes=zeros,
            unsettled=zeros,
            imported=jnp.zeros(width),
            culprit=zeros - 1,
        )

    def resume(self, own: InterventionState, t: Any, memory: Any) -> InterventionState:
        """`own`, with all that was due by `t` done, and with any `(held, backlog)` from then."""
        held, backlog = memory or (own.held, own.backlog)
        passed = (self._schedule[0] <= t).sum(dtype=jnp.int32)
        return own._replace(
            upcoming=jnp.full_like(own.upcoming, passed),
            held=held,
            backlog=backlog._replace(short=own.backlog.short),
        )

    def next_due(self, lanes: Lanes) -> Array:
        if lanes.interventions is None:
            return jnp.full(lanes.t.shape, np.inf)
        scheduled = jnp.asarray(self._schedule[0])[lanes.interventions.upcoming]
        if queues := lanes.interventions.backlog.queues:
            return jnp.minimum(scheduled, delays.next_due(queues.values(), lanes=True))
        return scheduled

    def next_that_may_infect(self, own: InterventionState) -> Array:
        """The time of the next `At`, or of a delayed change that may bring infection in."""
        times, due = self._schedule
        next_at = np.minimum.accumulate(np.where(due.any(1), times, np.inf)[::-1])[::-1]
        coming = jnp.asarray(next_at)[own.upcoming]
        if queues := [own.backlog.queues[i] for i in self._delays_that_infect]:
            return jnp.minimum(coming, delays.next_due(queues, lanes=True))
        return coming

    def has_turned(self, params: LaneParams, state: Blocks, t: Array, held: Blocks) -> Array:
        truths = params.map(self.system.conditions, state, self._as_seen(t)) if held else ()
        return in_any([jnp.zeros(t.shape, bool), *map(operator.ne, truths, held)])

    def apply(self, context: StepContext, lanes: Lanes, now: Array, busy: Array) -> Lanes:
        """Cross the barrier in the lanes that are at one, and apply what is due or has turned."""
        assert lanes.interventions is not None
        scheduled = jnp.asarray(self._schedule[0])[lanes.interventions.upcoming]
        crossing = busy & (now == scheduled) & (now < np.inf)
        until = delays.with_rounding(now) + GRID_SLACK * (self.method._time_step or 0)

        def is_unsettled(state: Blocks, own: InterventionState) -> Array:
            has_turned = self.has_turned(context.params, state, now, own.held)
            if not jax.tree.leaves(own.backlog):
                return has_turned
            is_due = functools.partial(passes.is_due, self.system.model)
            return has_turned | jax.vmap(is_due, -1)(own.backlog, until)

        due = jnp.asarray(self._schedule[1].T)[:, lanes.interventions.upcoming] & crossing[None]
        waiting = crossing | (busy & is_unsettled(lanes.state, lanes.interventions))
        interventions = lanes.interventions._replace(
            upcoming=lanes.interventions.upcoming + crossing
        )
        lanes = lanes._replace(interventions=interventions)
        lanes = select(waiting, self.stepper.restart(lanes._replace(t=now)), lanes)
        if not context.held:
            return lanes

        def one_pass(state: Blocks, old: InterventionState) -> tuple[Blocks, InterventionState]:
            intervene = functools.partial(self._intervene, context.score_hook)
            state_after, new = context.params.map(
                intervene,
                state,
                self._as_seen(now),
                jnp.where(waiting, until, -np.inf),
                due,
                old,
                lanes.key,
            )
            # One intervention can turn the condition of another. The next turn then takes it up.
            goes_on = is_unsettled(state_after, new)
            new = new._replace(unsettled=jnp.where(goes_on, old.unsettled + 1, 0))
            return select(waiting, (state_after, new), (state, old))

        if self.tuning.fused:
            # A branch would make a GPU wait for the host.
            state, interventions = one_pass(lanes.state, interventions)
        else:
            state, interventions = jax.lax.cond(
                waiting.any(), one_pass, lambda *same: same, lanes.state, interventions
            )
        is_bad = (interventions.unsettled >= passes.MAX_PASSES) | (interventions.culprit >= 0)
        status = fail(lanes.status, is_bad, Status.BAD_INTERVENTION)
        return lanes._replace(state=state, interventions=interventions, status=status)

    def _as_seen(self, t: Array) -> Array:
        """The time that interventions see. On a grid, rounding must not keep `t == 14` false."""
        if self.method._stepping.rounds_time and equality.waits_for_an_instant(self.system):
            return equality.without_rounding_error(t)  # type: ignore[no-any-return]
        return t

    def _intervene(
        self,
        score_hook: ScoreHook | None,
        state: Blocks,
        params: Any,
        t: Array,
        until: Array,
        due: Array,
        interventions: InterventionState,
        key: Words,
    ) -> tuple[Blocks, InterventionState]:
        sampler = samplers.InLanes(self.tuning.fused, has_derivatives=score_hook is not None)
        if not self.method._continuous:
            sampler = samplers.Random(self.tuning.fused, key, interventions.passes)
        held, backlog = interventions.held, interventions.backlog
        model = self.system.model
        done = passes.intervene(model, state, params, t, due, held, sampler, backlog, until)
        imported = interventions.imported + done.imported
        score = (
            interventions.score + score_hook.moves(done.moves, params, t) if score_hook else None
        )
        return done.state, interventions._replace(
            held=done.held,
            backlog=done.backlog,
            passes=interventions.passes + 1,
            imported=imported,
            culprit=done.culprit,
            score=score,
        )
