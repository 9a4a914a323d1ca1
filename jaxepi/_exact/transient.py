"""The law over time, on a window that follows the mass (after Munsky and Khammash 2006)."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxepi._base.errors import ModelError
from jaxepi._exact.extent import SMALL, extent, refuse_if_large
from jaxepi._exact.graph import StateGraph
from jaxepi._exact.index import grown
from jaxepi._exact.interventions import intervene
from jaxepi._exact.moves import Rates, as_row, check_dt
from jaxepi._exact.products import padded
from jaxepi._exact.steppers import Possible, Stepper, VaryingSteps
from jaxepi._exact.varying import VaryingRates
from jaxepi._exact.window import Window, heavy, widen
from jaxepi._model.effects import schedule
from jaxepi._model.inputs import Problem, steps_on_grid

# A space of this size is solved whole, which keeps the far tails too.
_WHOLE = 12_000
# A window is planned to last for about this many events of its fastest state.
_EVENTS_PER_WINDOW = 400
# The mass of the living states is scaled up to stay at this level, and never underflows.
FAINT = 1e-50
_STEEPEST_FALL = 1e-200


class Law(NamedTuple):
    states: np.ndarray
    mass: np.ndarray
    alive_mass: np.ndarray
    """In proportion to the law given non-extinction, even where that underflows."""
    lost: float


class Transient:
    """One pass through the times. Losses are held below `tol`, times P(alive) or `rarity`."""

    def __init__(
        self,
        problem: Problem,
        times: np.ndarray,
        t0: float,
        dt: float | None,
        tol: float,
        max_states: int,
        rarity: float = 1.0,
        rates: Rates | None = None,
    ) -> None:
        self.system, self.rates = problem.system, rates or Rates(problem)
        self.dt, self.tol, self.max_states, self.rarity = dt, tol, max_states, rarity
        set_times, due = schedule(self.system.model)
        matters = (due.any(1) | (dt is None)) & (set_times >= t0) & (set_times <= times[-1])
        self.saves, stops, self.clock = times, set_times[matters], t0
        if dt is not None:
            self.saves, self.clock = steps_on_grid(times, t0, dt).astype(float), 0.0
            stops = steps_on_grid(stops, t0, dt, "the times of an At").astype(float)
        self.stops = list(zip(stops, set_times[matters], due[matters], strict=True))
        self.horizon = self.saves[-1] - self.clock
        self.varies = self.system.rates_read_time
        self.graph_rates = Possible(problem) if self.varies else self.rates
        self.stepper = (VaryingSteps if self.varies else Stepper)(self.rates, t0, dt)
        if self.varies and dt is None:
            self.stepper = VaryingRates(
                self.rates, t0, self.horizon, lambda span: self._budget(span) / 5
            )
        self.lost = self.error = 0.0
        self.doubt, self.log_boost = 0.0, 0.0
        """The lost mass that may be alive, and the log of the factor on it and on living states."""
        self.steps, self.caution, self.events = 0, 1e-4, _EVENTS_PER_WINDOW
        self.spare = 0.0
        """The mass that the next window may leave behind."""
        self.faint_law = np.zeros(0)
        self.most = np.zeros(self.system.structure.slots)
        """Bounds on the slots, where they are known."""
        self._start(as_row(self.system.structure, problem.state)[None], np.ones(1))

    def laws(self, report: Callable[[float], object] = float) -> Iterator[Law]:
        """The law at each save time. `report` hears of each advance of the clock."""
        for save in self.saves:
            while self.stops and self.stops[0][0] <= save:
                stop, t, due = self.stops.pop(0)
                self._run_to(stop, report)
                for index in np.flatnonzero(due):
                    self._intervene(int(index), t)
                self.expires = self.expires if self.whole else -math.inf
            self._run_to(save, report)
            alive = self.mass * self.alive
            mass = self.mass
            if self.log_boost:
                mass = np.where(self.alive, mass * math.exp(-self.log_boost), mass)
            yield Law(self.states, mass, alive, self.lost + self.error)
        self.graph.verify()

    def _start(self, states: np.ndarray, mass: np.ndarray) -> None:
        graph = self.graph = StateGraph(self.graph_rates, states, self.max_states)
        self.visited = np.ones(len(states), bool)
        self.ids, self.states, self.mass = np.arange(len(states)), states, mass
        self.alive, self.expires = self.rates.alive(states), -math.inf
        self.whole = not self.varies and graph.explore(stop_at=min(SMALL, graph.limit // 4))
        if not self.whole:
            when = self.stepper.time(self.clock + self.horizon * np.linspace(0, 1, 128))
            found = extent(
                lambda rows: self.rates(rows, when), graph.changes, states[mass.argmax()]
            )
            refuse_if_large(found, graph)
            self.most = np.maximum(self.most, np.where(found.most < np.inf, found.most, 0))
            if self.varies:
                return
            if self.dt is not None:
                # Rates may bound a population that the transitions do not.
                reach = math.inf if found.size < math.inf else min(50_000, graph.limit // 4)
                if graph.explore(stop_at=reach):
                    check_dt(self.dt, graph.chain().rates.sum(0).max())
            self.whole = found.size <= _WHOLE and graph.explore(stop_at=2 * _WHOLE)
        if self.whole:
            check_dt(self.dt, graph.chain().rates.sum(0).max())
            self._enter(np.arange(graph.size))
            self.expires = math.inf

    def _enter(self, inner: np.ndarray) -> None:
        """Move to a new window, and count as lost the mass that it leaves out."""
        everywhere = np.zeros(self.graph.size)
        everywhere[self.ids] = self.mass
        self.ids, self.mass = inner, everywhere[inner]
        everywhere[inner] = 0
        self._lose(everywhere.sum())
        self.visited = grown(self.visited, self.graph.size)
        self.visited[inner] = True
        self.window = Window(self.graph, inner)
        self.states, self.alive = self.window.states, self.window.alive
        self.stepper.enter(self.graph, self.window)

    def _lose(self, mass: float) -> None:
        self.lost += mass
        self.doubt += mass

    def _budget(self, span: float) -> float:
        """One step's share of `tol`: in part by its length, in part by a series that sums to 1."""
        by_length = span / self.horizon if span else 0.0
        return self.tol * (0.9 * by_length + 2 / ((self.steps + 20) * (self.steps + 21)))

    def _scale(self, mass: np.ndarray) -> float:
        return max(min(float(mass[self.alive].sum()) or 1.0, self.rarity), FAINT)

    def _widen(self, members: np.ndarray, seeds: np.ndarray, mass: np.ndarray, layers: int) -> None:
        span = self.expires - self.clock

        def rates_of(ids: np.ndarray) -> np.ndarray:
            return self.stepper.forecast(self.graph, ids, self.clock, span)

        negligible = self.caution * self._budget(span) * self._scale(self.mass)
        self._enter(widen(self.graph, rates_of, members, seeds, mass, span, negligible, layers))

    def _plan(self, until: float) -> None:
        left = (self.stops[0][0] if self.stops else math.inf) - self.clock
        left = max(min(left, self.saves[-1] - self.clock), until - self.clock)
        kept = heavy(self.mass, self.spare)
        core, mass = self.ids[kept], self.mass[kept]
        self.graph.expand(core)
        fastest = np.nansum(self.stepper.forecast(self.graph, core, self.clock, left), 0).max()
        span = min(left, self.events / fastest) if fastest else left
        if span < until - self.clock:
            span = (until - self.clock) / math.ceil((until - self.clock) / span)
        else:
            # End on a save time, since a step has a fixed cost in terms.
            span = (
                max(until, self.saves[self.saves <= self.clock + span].max(initial=until))
                - self.clock
            )
        self.expires = self.clock + (span if self.dt is None else math.ceil(span))
        self.spare = 0.0
        self._widen(core, core, mass, 1)

    def _run_to(self, until: float, report: Callable[[float], object]) -> None:
        longest, failures = math.inf, 0
        while self.clock < until:
            if self.expires - self.clock <= 1e-9 * (until - self.clock):
                self._plan(until)
            end = self.expires if until - self.expires > 1e-9 * (until - self.clock) else until
            span, inner = min(end - self.clock, longest), self.window.inner
            tail = self._budget(span) * (1e-8 if self.whole else 0.3) * self.rarity
            step = self.stepper.advance(
                padded(self.mass, len(self.window.ids)), self.clock, span, tail
            )
            mass, escaped = step.mass[:inner], step.mass[inner:]
            before, after = self.mass[self.alive].sum(), mass[self.alive].sum()
            if after < _STEEPEST_FALL * before and step.span > (0 if self.dt is None else 1):
                if escaped.sum() <= self._budget(step.span) or failures > 2:
                    longest = step.span / 4 if self.dt is None else math.ceil(step.span / 4)
                    continue
            allowed = self._budget(step.span) * self._scale(mass)
            if escaped.sum() > 0.25 * allowed:
                failures += 1
                self.caution = max(self.caution / 30, 1e-14)
                leaking = heavy(escaped, 0.01 * allowed)
                seeds = self.window.ids[inner:][leaking]
                if escaped.sum() > 1e-3:
                    # The forecast was far out, so the rates are outrunning it: plan less far.
                    shorter = (self.expires - self.clock) / 2
                    self.expires = self.clock + (shorter if self.dt is None else math.ceil(shorter))
                self._widen(self.ids, seeds, escaped[leaking], min(2**failures, 64))
                continue
            if self.clock + step.span == self.clock:
                raise ModelError(
                    f"At t = {self.clock:g} the rates are too high for time to advance. "
                    "Check that the population does not explode."
                )
            self.mass, failures, self.steps = mass, 0, self.steps + 1
            self.spare = min(self.spare + 0.25 * allowed, self.tol * self._scale(mass))
            self._lose(escaped.sum())
            self.lost += step.left_out
            self.error += step.error
            self.caution = min(self.caution * 1.2, 1e-4)
            self.clock = end if step.span >= end - self.clock else self.clock + step.span
            report(step.span)
            if after > 1e-100 * before:
                longest *= 2
            if self._boost(before, after):
                report(until - self.clock)
                self.clock = until

    def _boost(self, before: float, after: float) -> bool:
        """Keep the living mass at `FAINT`. True once it is beyond underflow and has settled."""
        if after > before * (1 + 1e-9):
            # New infection dwarfs what was left.
            self.log_boost = 0.0
        if not 0 < after < FAINT:
            return False
        factor = FAINT / after
        self.mass[self.alive] *= factor
        self.log_boost += math.log(factor)
        self.doubt = min(self.doubt * factor, 1.0)
        previous, self.faint_law = self.faint_law, self.mass
        if (
            not self.whole
            or self.log_boost < 800
            or factor < 1e10
            or len(previous) != len(self.mass)
        ):
            return False
        return np.allclose(
            previous, self.mass, rtol=1e-12, atol=1e-14 * FAINT * np.where(self.alive, 1, 1e10)
        )

    def _intervene(self, index: int, t: float) -> None:
        budget, held = self._budget(0) * self._scale(self.mass), self.mass > 0
        before = self.mass[self.alive].sum()
        states, mass, lost = intervene(
            self.rates, index, t, self.states[held], self.mass[held], budget, self.max_states
        )
        self._lose(lost)
        self.steps += 1
        self.graph.verify()
        self._start(states, mass)
        if self.mass[self.alive].sum() > before * (1 + 1e-9):
            self.log_boost = 0.0
