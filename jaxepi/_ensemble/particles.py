"""Fleming-Viot particles: runs side by side, in which one that dies out copies a survivor.

Copies are made between *rounds*. The law given survival is that of the chain at whatever interval
it is looked at, so the length of a round adds no error: it only has to leave survivors.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi._base.compilation import tuned_jit
from jaxepi._base.errors import SimulationError
from jaxepi._base.precision import in_double_precision
from jaxepi._base.status import Status
from jaxepi._ensemble.workers import Stopped, local_devices
from jaxepi._model import events
from jaxepi._model.inputs import Problem
from jaxepi._model.structure import Blocks
from jaxepi._random.streams import run_key, seed_words, threefry
from jaxepi._simulation import tuning
from jaxepi._simulation.driver import Course, Driver
from jaxepi._simulation.failures import explain
from jaxepi._simulation.method import LaneParams, Lanes, Method

_SLICE_SECONDS = 0.1
_DEATHS_IN_A_ROUND = 0.1
_ROUNDS_WITHOUT_SURVIVORS = 30
_FEWEST_LANES = 64


class Stretch(NamedTuple):
    """What happened to the particles over a stretch of time."""

    state: Blocks
    """At its end."""
    ancestor: np.ndarray
    """For each particle at the end, the one at the start that it descends from."""
    deaths: int
    exposure: float
    """The time alive, summed over the particles."""
    log_survival: float


def _start(driver: Driver, state: Blocks, seed: Any, particle: Array, round_: Array) -> Lanes:
    return driver.start(state, threefry(run_key(seed, particle), round_, 0), 0.0)


def _turns(
    driver: Driver, course: Course, lanes: Lanes, busy: Array, goal: Array, turns: Array
) -> tuple[Lanes, Array]:
    def turn(carry: tuple[Lanes, Array, Any]) -> tuple[Lanes, Array, Any]:
        lanes, busy, count = carry
        lanes, arrived = driver.turn(course, lanes, jax.lax.broadcast(goal, busy.shape), busy)
        return lanes, busy & ~arrived & (lanes.status == Status.OK), count + 1

    return jax.lax.while_loop(lambda c: c[1].any() & (c[2] < turns), turn, (lanes, busy, 0))[:2]


_start_on_device = jax.jit(_start, static_argnums=0)
_turns_on_device = tuned_jit(_turns, static_argnums=0)


class Particles:
    """Their paths depend on the seed and their number, but not on the threads that move them."""

    def __init__(
        self, problem: Problem, method: Method, count: int, seed: int, max_events: int
    ) -> None:
        self.driver = Driver(problem.system, method, tuning.for_backend(), to_extinction=True)
        self.count, self.max_events = count, max_events
        self.dt: float | None = getattr(method, "dt", None)
        self.state = tuple(np.repeat(block[..., None], count, -1) for block in problem.state)
        self.steps = 0.0
        """The events or steps so far, for the average particle."""
        self._course = Course(LaneParams(problem.params, {}), np.float64(0), np.uint32(max_events))
        self._seed, self._choices = seed_words(seed), np.random.default_rng(seed)
        self._rounds, self._longest_round, self._pace = 0, math.inf, 4
        self._devices = local_devices()
        share = max(math.ceil(count / len(self._devices)), _FEWEST_LANES)
        self._width = min(1 << (share - 1).bit_length(), self.driver.tuning.lanes)
        self._pool, self._stopped = ThreadPoolExecutor(len(self._devices)), threading.Event()

    def close(self) -> None:
        self._stopped.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def advance(self, span: float, tick: Callable[[float], object]) -> Stretch:
        """`span` must be a whole number of the method's steps, if it has any."""
        ancestor, deaths, exposure, log_survival = np.arange(self.count), 0, 0.0, 0.0
        left, wiped_out = span, 0
        while left > 1e-9 * span:
            length = self.whole_steps(left / math.ceil(max(left / self._longest_round, 1)))
            state, extinct_at = self._round(length)
            alive, dead = np.flatnonzero(extinct_at == np.inf), np.flatnonzero(extinct_at < np.inf)
            share = max(len(dead) / self.count, _DEATHS_IN_A_ROUND / 4)
            if len(dead) or self._longest_round < span:
                self._longest_round = length * math.sqrt(_DEATHS_IN_A_ROUND / share)
            if not len(alive):
                if (wiped_out := wiped_out + 1) > _ROUNDS_WITHOUT_SURVIVORS:
                    raise SimulationError(
                        f"All {self.count:,} particles keep dying out within a time of "
                        f"{length:.3g}. Raise runs, or shorten the method's dt."
                    )
                continue
            source = np.arange(self.count)
            source[dead] = self._choices.choice(alive, len(dead))
            self.state, ancestor = tuple(block[..., source] for block in state), ancestor[source]
            deaths, exposure = deaths + len(dead), exposure + np.minimum(extinct_at, length).sum()
            log_survival += math.log(len(alive) / self.count)
            left, wiped_out = left - length, 0
            tick(length)
        return Stretch(self.state, ancestor, deaths, exposure, log_survival)

    def whole_steps(self, span: float) -> float:
        return span if self.dt is None else max(round(span / self.dt), 1) * self.dt

    def natural_span(self) -> float:
        """About the time in which the first particle has as many events as it has infected."""
        system, first = self.driver.system, tuple(block[..., 0] for block in self.state)
        flows = system.flows(first, self._course.params.shared, 0.0, self.driver.method._continuous)
        rate = sum(float(np.sum(flow)) for flow in flows)
        infected = max(float(events.total_infected(system.structure, first)), 1.0)
        return self.whole_steps(infected / rate if 0 < rate < math.inf else 1.0)

    def _round(self, length: float) -> tuple[Blocks, np.ndarray]:
        self._rounds += 1
        firsts = range(0, self.count, self._width)
        parts = list(self._pool.map(lambda first: self._move(first, length), firsts))
        lanes = jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., : self.count], *parts)
        if (failed := np.flatnonzero(lanes.status != Status.OK)).size:
            lane = jax.tree.map(lambda array: array[..., failed[0]], lanes)
            reason = explain(self.driver, lane, self._course.params.shared, self.max_events, True)
            raise SimulationError(
                f"{len(failed):,} of {self.count:,} particles failed in round {self._rounds:,}, "
                f"whose clock starts at 0. In the first, {reason}"
            )
        self.steps += lanes.steps.mean()
        return lanes.state, lanes.outbreak.extinct_at

    @in_double_precision
    def _move(self, first: int, length: float) -> Lanes:
        particle = np.arange(first, first + self._width)
        state = tuple(block.take(particle, -1, mode="clip") for block in self.state)
        busy, goal = particle < self.count, np.float64(length)
        with jax.default_device(self._devices[first // self._width % len(self._devices)]):
            lanes = _start_on_device(self.driver, state, self._seed, particle, self._rounds)
            while not self._stopped.is_set():
                started, turns = time.perf_counter(), np.int32(self._pace)
                lanes, busy = _turns_on_device(self.driver, self._course, lanes, busy, goal, turns)
                if not np.asarray(busy).any():
                    return jax.device_get(lanes)
                faster = min(_SLICE_SECONDS / (time.perf_counter() - started), 8)
                self._pace = int(np.clip(turns * faster, 1, 2**30))
        raise Stopped
