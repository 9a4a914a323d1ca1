"""Maximising a likelihood whose value and gradient are Monte Carlo estimates.

Adam, or the user's optimiser, finds the neighbourhood of the maximum. There, gradients at scattered
points are regressed on those points. The slope is the information, the intercept gives a Newton
step, and the residuals say how well both are known.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi._inference.curvature import analyse
from jaxepi._inference.objective import Objective, Optimum, Trial, stepper

MAX_STEPS = 2000
_BLOCK, _FIRST_RATE, _HALVINGS = 20, 0.1, 3
_FIRST_SPREAD, _WIDEST_SPREAD = 0.05, 0.5
# The estimate has converged once it is within this many standard errors of the maximum.
_NEAR = 0.5
# Noise that can hide this much information, a standard error of 1, is no sign of a flat ridge.
_SOME_INFORMATION = 1.0
_ROUNDS, _VALUE_REPEATS = 8, 16
# A logit or logarithm that moves this much more, for no loss, has run to its bound.
_PROBE = 4.0


class _Regression(NamedTuple):
    gradient: np.ndarray
    gradient_covariance: np.ndarray
    information: np.ndarray
    information_error: float


def keys_from(key: Any) -> Iterator[Any]:
    return (jax.random.fold_in(key, count) for count in itertools.count())


def pooled_value(
    objective: Objective, point: np.ndarray, keys: Iterator[Any]
) -> tuple[float, float]:
    """The log of the mean of several estimates of the likelihood, and its standard error."""
    values = np.array([objective(point, next(keys)).value for _ in range(_VALUE_REPEATS)])
    if values.max() == -np.inf:
        return -np.inf, np.inf
    weights = np.exp(values - values.max())
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(values))
    return float(values.max() + np.log(weights.mean())), float(error)


def climb(
    objective: Objective, point: np.ndarray, optimizer: Any, max_steps: int, keys: Iterator[Any]
) -> tuple[np.ndarray, int]:
    """The mean point of the last block of steps, once blocks stop gaining; and the steps taken."""
    import optax

    if not point.size:
        return point, 0
    step_from = stepper(optimizer or optax.adam(_FIRST_RATE, b1=0.7, b2=0.9), objective, point)
    last_good, level, halvings, steps = point, -np.inf, 0, 0
    while steps < max_steps and halvings <= _HALVINGS:
        block: list[Trial] = []
        for _ in range(min(_BLOCK, max_steps - steps)):
            trial, steps = objective(point, key := next(keys)), steps + 1
            if trial.value == -np.inf:
                point = (point + last_good) / 2
                continue
            block.append(trial)
            last_good, point = point, point + step_from(trial, key) / 2**halvings
        values = [trial.value for trial in block] or [-np.inf]
        halvings += not np.median(values) > level + 0.1
        level = max(level, float(np.median(values)))
    return np.mean([trial.point for trial in block] or [last_good], axis=0), steps


def maximise(
    objective: Objective, start: np.ndarray, optimizer: Any, max_steps: int, keys: Iterator[Any]
) -> Optimum:
    point, steps = climb(objective, start, optimizer, max_steps, keys)
    size, bounded = len(point), objective.bounded
    random = np.random.default_rng(np.asarray(jax.random.key_data(next(keys))))
    pinned, spread = _pinned(objective, point, keys), _FIRST_SPREAD * np.eye(size)
    found = _Regression(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)), np.inf)
    trouble = "the estimates of the likelihood fail near the estimate. Use more particles"
    for round_ in range(_ROUNDS):
        latest = _regress(objective, point, spread, (8 + 4 * size) * (1 + round_), random, keys)
        if latest is None:
            break
        found = latest
        curvature = analyse(found.information, found.information_error, pinned, bounded)
        newton = curvature.covariance @ found.gradient
        distance = np.sqrt(newton @ found.gradient)
        noise = np.sqrt(np.trace(curvature.covariance @ found.gradient_covariance))
        amounts, axes = np.linalg.eigh(found.information)
        spread = axes * np.maximum(np.abs(amounts), _WIDEST_SPREAD**-2) ** -0.5
        if steps < max_steps:
            point = point + newton / max(distance / 2, np.abs(newton).max(), 1.0)
        is_settled = curvature.rising is None and distance < _NEAR + 2 * noise
        if round_ and is_settled and noise < _NEAR:
            trouble = ""
            if curvature.flat.any() and found.information_error > _SOME_INFORMATION:
                trouble = (
                    "the gradient is too noisy to tell a ridge from a peak. Use more particles"
                )
            if not curvature.flat.any() or round_ >= 3:
                break
        elif steps >= max_steps and round_:
            trouble = f"it used all {max_steps:,} steps. Raise max_steps"
            break
        elif is_settled:
            trouble = "the gradient is too noisy to place the maximum. Use more particles"
        else:
            trouble = "the log-likelihood still rises from the estimate. Try other starts"
    value, error = pooled_value(objective, point, keys)
    return Optimum(
        point, value, found.information, found.information_error, pinned, steps, trouble, error
    )


def _pinned(objective: Objective, point: np.ndarray, keys: Iterator[Any]) -> np.ndarray:
    """Which coordinates can go on towards a bound at no loss, and not the other way."""
    pinned = np.zeros(len(point), int)
    shared = list(itertools.islice(keys, 4))

    def level(point: np.ndarray) -> float:
        return float(np.median([objective(point, key).value for key in shared]))

    here = level(point)
    for index in np.flatnonzero(objective.bounded):
        change = np.eye(len(point))[index]
        # Small moves first, since far parameters can be slow to simulate.
        falls = [
            any(level(point + sign * way * change) < here - 1 for way in (1.0, _PROBE))
            for sign in (-1, 1)
        ]
        pinned[index] = int(falls[0]) - int(falls[1])
    return pinned


def _regress(
    objective: Objective,
    point: np.ndarray,
    spread: np.ndarray,
    pairs: int,
    random: np.random.Generator,
    keys: Iterator[Any],
) -> _Regression | None:
    """From pairs of opposite points about `point`, or None if too many of them fail."""
    size, offsets, sums, differences = len(point), [], [], []
    for _ in range(pairs):
        direction = random.standard_normal(size)
        offset = spread @ direction / np.linalg.norm(direction)
        above, below = (objective(point + sign * offset, next(keys)) for sign in (1, -1))
        if min(above.value, below.value) > -np.inf:
            offsets.append(offset)
            sums.append((above.gradient + below.gradient) / 2)
            differences.append((below.gradient - above.gradient) / 2)
    if len(offsets) < max(pairs // 2, size + 2):
        return None
    design = np.array(offsets)
    slopes = np.linalg.lstsq(design, np.array(differences))[0]
    information = (slopes + slopes.T) / 2
    residuals = np.array(differences) - design @ slopes
    weakest = np.linalg.eigh(information)[1][:, 0]
    variance = ((residuals @ weakest) ** 2).sum() / (len(design) - size)
    error = 2 * np.sqrt(variance * (weakest @ np.linalg.solve(design.T @ design, weakest)))
    covariance = np.atleast_2d(np.cov(np.array(sums).T)) / len(design)
    return _Regression(np.mean(sums, axis=0), covariance, information, float(error))
