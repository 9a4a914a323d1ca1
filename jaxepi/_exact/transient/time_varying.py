"""Rates that vary in continuous time.

Over a step the rates are interpolated at Chebyshev points by polynomials in time. The distribution
then has a power series, whose terms obey `(k + 1) v[k + 1] = sum_j v[k - j] B[j]`, where `B[j]` are
the coefficients of `Q(t) + speed I`. For constant rates this is uniformisation. Unlike an explicit
Runge-Kutta step, it is not limited to about one event of the fastest state.

The terms can have either sign, so a step is kept short enough that they cancel little. It is also
halved until the polynomials match the rates between the nodes. That mismatch counts as lost
probability, but it is an estimate and not a bound. Before a step is accepted, `pulses.py` says
where else to compare them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxepi._base.compilation import backend, repeated, tuned_jit
from jaxepi._exact.states.graph import StateGraph
from jaxepi._exact.states.moves import Rates
from jaxepi._exact.transient.error_budget import ErrorBudget
from jaxepi._exact.transient.pulses import STATES, PulseSearch
from jaxepi._exact.transient.steppers import Advance, Tail, VaryingSteps
from jaxepi._exact.transient.window import Window
from jaxepi._exact.uniformisation.differentiable import sources_of
from jaxepi._exact.uniformisation.eager import GPU_GROUP, padded, padded_size
from jaxepi._exact.uniformisation.horner import sum_over_moves, take
from jaxepi._model.events import add_up

_DEGREE = 8
_NODES = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
# All states check the polynomials at a few more times, and a few states at many.
_CHECKS, _PROBES, _PROBED_STATES = np.array([0.41, 0.9]), (np.arange(246) + 0.5) / 246, 8
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_TO_POWERS = np.column_stack(
    [
        padded(Chebyshev.basis(j, [0, 1]).convert(kind=Polynomial).coef, _DEGREE + 1)
        for j in range(_DEGREE + 1)
    ]
)
# The terms can cancel by about exp(variation), and the first is exp(-events).
_MAX_VARIATION, _MAX_EVENTS = 4.0, 200.0
_ROUNDING = 2e-15


def series(
    powers: Array, sources: Array, vector: Array, mean: Array, tail: Array, group: int = 1
) -> Array:
    """The distribution at the end of a step of length 1, for rates over (move, power, state).

    The terms come in loops of the known length `group`.
    """

    def term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, recent, total, _ = carry

        def net_inflow(rows: Array, ids: Array) -> Array:
            flow = add_up(rows[j] * recent[j] for j in range(len(recent)))
            return take(flow, ids) - flow

        new = (mean * recent[0] + sum_over_moves(net_inflow, powers, sources)) / (k + 1)
        quiet = jnp.where((k > mean) & (jnp.abs(new).sum() <= tail), carry[3] + 1, 0)
        return k + 1, jnp.concatenate([new[None], recent[:-1]]), total + new, quiet

    first = vector * jnp.exp(-mean)
    start: tuple[Array, ...] = (
        jnp.zeros(()),
        jnp.zeros(powers.shape[1:]).at[0].set(first),
        first,
        jnp.zeros((), int),
    )
    return lax.while_loop(lambda carry: carry[3] <= _DEGREE, repeated(term, group), start)[2]


_series = tuned_jit(series, static_argnames="group")


def _times(clock: float, span: float, shares: np.ndarray) -> np.ndarray:
    """Those at shares of a step. Its ends are just inside, since the rates may jump there."""
    first, last = np.nextafter(clock, np.inf), np.nextafter(clock + span, -np.inf)
    return np.clip(clock + span * shares, first, max(first, last))


class VaryingRates(VaryingSteps):
    def __init__(self, rates: Rates, t0: float, budget: ErrorBudget) -> None:
        super().__init__(rates, t0, None)
        self.budget, self.search = budget, PulseSearch(rates)
        self.pulses = np.zeros(0)
        """Times at which a step's polynomials have missed the rates."""
        # Short steps keep the probes close, and the bounds on the rates tight.
        self.longest = self.trial = budget.horizon / 16

    def enter(self, graph: StateGraph, window: Window) -> None:
        self.window, self.capacity = window, padded_size(len(window.ids) + 1, 4)
        sources = sources_of(window.targets)
        self.sources = jax.device_put(
            padded(sources % self.capacity, self.capacity, self.capacity - 1).astype(np.uint32)
        )

    def advance(self, mass: np.ndarray, clock: float, span: float, tail: Tail) -> Advance:
        asked, states = span, self.window.states
        shortest = 8 * np.spacing(abs(clock) + span)
        span = span / math.ceil(span / max(self.trial, shortest))
        weights = self._weights(mass)
        likely = np.searchsorted(
            np.cumsum(weights), np.linspace(0.001, 0.999, _PROBED_STATES) * weights.sum()
        )
        while True:
            allowed = math.inf if span <= shortest else self.budget.share(span) / 5
            known = self.pulses[(self.pulses > clock) & (self.pulses < clock + span)]
            probes = np.concatenate([_times(clock, span, _PROBES), known])
            error = self._fit(states[likely], clock, span, probes)[1].max(0).mean()
            if error <= allowed:
                checks = np.concatenate([_times(clock, span, _CHECKS), known])
                powers, errors = self._fit(states, clock, span, checks)
                mean = float(np.maximum(powers[:, 0], powers.sum(1)).sum(0).max())
                variation = np.abs(powers[:, 1:]).sum((0, 1)).max()
                excess = max(math.sqrt(variation / _MAX_VARIATION), mean / _MAX_EVENTS)
                if excess > 1 and span > shortest:
                    span *= 0.9 / min(excess, 16)
                    continue
                result = self._sum(powers, mass, mean, tail(span) / 16)
                either = np.maximum(weights, self._weights(result))
                error = max(error, (errors.max(0) * either).sum())
                if error <= allowed < math.inf:
                    error = max(error, self._hidden_error(either, clock, span, allowed))
                if error <= allowed:
                    break
            span /= 2
        if span < asked or span > self.trial / 2:
            growth = min((allowed / max(error, 1e-300)) ** (1 / _DEGREE), 1 / max(excess, 0.25))
            self.trial = min(span * max(0.9 * growth, 1), self.longest)
        negative = -result[result < 0].sum()
        return Advance(np.maximum(result, 0), span, tail(span) + error + negative)

    def _hidden_error(
        self, weights: np.ndarray, clock: float, span: float, allowed: float
    ) -> float:
        """The error from any pulse that the probes have missed. It remembers where those are."""
        states = self.window.states
        # Half are likely states, and the rest spread over all that matter.
        shares = np.linspace(0.001, 0.999, STATES // 2)
        totals = np.cumsum(weights), np.cumsum(weights >= min(allowed, weights.max()))
        watched = states[np.concatenate([np.searchsorted(x, shares * x[-1]) for x in totals])]
        first, last = _times(clock, span, np.array([0, 1]))
        times = self.search.times(watched, first, last, allowed / 100)
        checks = np.concatenate([_times(clock, span, _CHECKS), times])
        usual, found = np.split(self._fit(watched, clock, span, checks)[1], [len(_CHECKS)])
        stands_out = found.max(0) > np.maximum(100 * usual.max(0), allowed)
        if not stands_out.any():
            return 0.0
        worst = np.unique(times[found.argmax(0)[stands_out]])
        ahead = self.pulses[self.pulses > clock]
        self.pulses = np.union1d(ahead, worst)[:STATES]
        return float((self._fit(states, clock, span, worst)[1].max(0) * weights).sum())

    def _weights(self, mass: np.ndarray) -> np.ndarray:
        """The distribution averaged with that given non-extinction: both must be accurate."""
        pmf = np.abs(mass[: self.window.inner])
        alive = pmf * self.window.alive
        return (pmf + alive / alive.sum()) / 2 if alive.any() else pmf

    def _fit(
        self, states: np.ndarray, clock: float, span: float, checks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials, and their error in probability, over (time in `checks`, state)."""
        times = np.concatenate([_times(clock, span, _NODES), checks])
        rates = self.usable_rates_at(states, times) * span
        rise = rates - rates[:, :1]
        coefficients = _TO_CHEBYSHEV @ rise[:, : _DEGREE + 1]
        fitted = chebyshev.chebvander(2 * (checks - clock) / span - 1, _DEGREE) @ coefficients
        # Rounding in the rates, and in the times, is not the polynomial's fault.
        # In a short step, only a rise that both halves share counts as a slope and not a jump.
        halves = np.abs(np.diff(rates[:, [0, _DEGREE // 2, _DEGREE]], axis=1))
        slope = np.maximum(
            np.abs(rise).max(1) / max(span, 1e-6 * abs(clock)), 2 * halves.min(1) / span
        )
        noise = _ROUNDING * (rates.max(1) + slope * abs(clock))
        misfit = np.abs(fitted - rise[:, _DEGREE + 1 :])
        powers = _TO_POWERS @ coefficients
        powers[:, 0] += rates[:, 0]
        return powers, 2 * np.maximum(misfit - noise[:, None], 0).sum(0)

    def _sum(self, powers: np.ndarray, mass: np.ndarray, mean: float, tail: float) -> np.ndarray:
        inputs = padded(powers, self.capacity), self.sources, padded(mass, self.capacity)
        group = 1 if backend() == "cpu" else GPU_GROUP
        return np.array(_series(*inputs, mean, float(tail), group=group))[: len(mass)]
