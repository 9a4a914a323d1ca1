"""Maximising a likelihood whose value and gradient are Monte Carlo estimates.

Adam (Kingma and Ba 2015), or the user's optimiser, finds the neighbourhood of the maximum, but not
the maximum itself, because the gradient of one particle filter is biased. The response surface
method (Box and Wilson 1951) then takes over. Each round evaluates the likelihood at points
scattered about the present centre, fits a quadratic to them, and takes a Newton step within the
region that they cover. The same quadratic gives the observed information, and the Monte Carlo
errors that decide when to stop.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi._base.host_loop import Threads
from jaxepi._fitting.curvature import LEAST_INFORMATION, Curvature, analyse
from jaxepi._fitting.local_coordinates import LOSS, LocalCoordinates
from jaxepi._fitting.objective import Objective, Optimum, Trial, optax_updates
from jaxepi._fitting.response_surface import Surface, fit_surface

MAX_STEPS = 2000
_BLOCK, _FIRST_RATE, _HALVINGS = 10, 0.1, 3
# A block whose median value is this far below the best one is undone.
_DOWNHILL = 1.0
_FIRST_ROUNDS, _ROUNDS, _VALUE_REPEATS, _PROBE_REPEATS = 3, 12, 16, 3
# A *spread* maps the unit ball onto the points to try: one standard error, or two if values are
# noisy. In local coordinates it starts this small, and grows by at most this factor a round.
_FIRST_SPREAD, _GROWTH = 0.15, 2.5
# Its width is also limited to the noise, clipped to this range: a wide one misses a curved ridge.
_WIDEST_SPREAD = (0.4, 1.0)
# Earlier points still count within this many spreads.
_REACH = 1.5
# To converge, the last step and its Monte Carlo error must be under this many standard errors.
_NEAR = 0.5
# The information in each direction must be known to this share, and a standard error to half of it.
_INFORMATION_SHARE = 1 / 3
# Log L may have at most this standard deviation, beyond which its bias could move the maximum.
_MOST_NOISE = 2.0
# Noise that can hide this much information, a standard error of 1, is no sign of a flat ridge.
_SOME_INFORMATION = 1.0


class _Peak(NamedTuple):
    """What a surface says of the maximum, in local coordinates."""

    step: np.ndarray
    pinned: np.ndarray
    curvature: Curvature
    spread: np.ndarray
    trouble: str
    shortfall: float = 0.0
    """How many times too large the Monte Carlo errors are. It is 0 while the steps are long."""


def keys_from(key: Any) -> Iterator[Any]:
    return (jax.random.fold_in(key, count) for count in itertools.count())


def _trials(objective: Objective, points: list[np.ndarray], keys: Iterator[Any]) -> list[Trial]:
    """Side by side if each takes one core. The keys are dealt first, so that changes nothing."""
    jobs = [(point, next(keys)) for point in points]
    if not objective.takes_one_core:
        return [objective(*job) for job in jobs]
    with Threads() as threads:
        return threads.map(lambda job: objective(*job), jobs)


def pooled_value(
    objective: Objective, point: np.ndarray, keys: Iterator[Any]
) -> tuple[float, float]:
    """The log of the mean of several estimates of the likelihood, and its standard error."""
    values = np.array([each.value for each in _trials(objective, [point] * _VALUE_REPEATS, keys)])
    if values.max() == -np.inf:
        return -np.inf, np.inf
    weights = np.exp(values - values.max())
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(values))
    return float(values.max() + np.log(weights.mean())), float(error)


def climb(
    objective: Objective, point: np.ndarray, optimizer: Any, max_steps: int, keys: Iterator[Any]
) -> tuple[np.ndarray, int]:
    """The mean point of the last good block of steps, once they stop gaining; and their number."""
    import optax

    if not point.size:
        return point, 0
    step_from = optax_updates(
        optimizer or optax.adam(_FIRST_RATE, b1=0.7, b2=0.9), objective, point
    )
    best, last_good, level, halvings, steps = point, point, -np.inf, 0, 0
    while steps < max_steps and halvings <= _HALVINGS:
        block: list[Trial] = []
        for _ in range(min(_BLOCK, max_steps - steps)):
            trial, steps = objective(point, key := next(keys)), steps + 1
            if trial.value == -np.inf:
                point = (point + last_good) / 2
                continue
            block.append(trial)
            last_good, point = point, point + step_from(trial, key) / 2**halvings
        median = float(np.median([trial.value for trial in block] or [-np.inf]))
        halvings += not median > level + 0.1
        if median >= level - _DOWNHILL:
            best = np.mean([trial.point for trial in block] or [last_good], axis=0)
        else:
            # A biased gradient can lead away from the maximum, which only the values show.
            point = last_good = best
        level = max(level, median)
    return best, steps


def maximise(
    objective: Objective, start: np.ndarray, optimizer: Any, max_steps: int, keys: Iterator[Any]
) -> Optimum:
    point, steps = climb(objective, start, optimizer, max_steps, keys)
    size, coordinates = len(point), _local_coordinates(objective, point, keys)
    random = np.random.default_rng(np.asarray(jax.random.key_data(next(keys))))
    unknown = Curvature(np.full((size, size), np.nan), np.zeros(size, bool), None)
    peak = _Peak(0 * point, np.zeros(size, int), unknown, _FIRST_SPREAD * np.eye(size), "")
    centre, trials = np.clip(coordinates.to_local(point), *coordinates.limits), []
    for round_ in range(_ROUNDS if steps < max_steps else 2):
        count = _round_size(size, round_)
        scattered = _scatter(coordinates, centre, peak.spread, count, random)
        latest = _trials(objective, [coordinates.to_point(each) for each in scattered], keys)
        if sum(trial.value > -np.inf for trial in latest) < count / 2:
            trouble = "the estimates of the likelihood fail near the estimate. Use more particles"
            peak = peak._replace(trouble=trouble)
            break
        trials += latest
        surface = _surface(coordinates, centre, peak.spread, trials, count)
        peak = _peak(surface, coordinates, centre, peak.spread, objective.bounded)
        if steps < max_steps or not peak.trouble:
            centre = np.clip(centre + peak.step, *coordinates.limits)
        # Only the points of later rounds are scattered widely enough to show a ridge.
        if not peak.trouble and round_ >= (4 if peak.curvature.flat.any() else 2):
            break
        # Errors fall with the root of the number of trials, and the rest may be too few to help.
        most = sum(_round_size(size, each) for each in range(_ROUNDS))
        if round_ > _FIRST_ROUNDS and peak.shortfall**2 * count > most:
            break
    if peak.trouble and steps >= max_steps:
        peak = peak._replace(trouble=f"it used all {max_steps:,} steps. Raise max_steps")
    point = coordinates.to_point(centre)
    derivatives, (value, error) = (
        coordinates.derivatives(point),
        pooled_value(objective, point, keys),
    )
    covariance = peak.curvature.covariance * np.outer(derivatives, derivatives)
    curvature = peak.curvature._replace(covariance=covariance)
    return Optimum(point, value, curvature, peak.pinned, steps, peak.trouble, error)


def _round_size(size: int, round_: int) -> int:
    """The first rounds are small, since they mostly find how wide the spread should be."""
    return (8 + 4 * size) * (2 + round_) // (2 if round_ < _FIRST_ROUNDS else 1)


def _local_coordinates(
    objective: Objective, point: np.ndarray, keys: Iterator[Any]
) -> LocalCoordinates:
    shared = list(itertools.islice(keys, _PROBE_REPEATS))
    here = sorted(objective(point, key).value for key in shared)
    middle, doubt = here[len(here) // 2], 1 + here[-1] - here[0]

    def level(probe: np.ndarray) -> float:
        if np.array_equal(probe, point):
            return middle
        # Only a probe that is too close to call is repeated.
        first = objective(probe, shared[0]).value
        if abs(first - (middle - LOSS)) > doubt:
            return first
        return float(np.median([first, *(objective(probe, key).value for key in shared[1:])]))

    return LocalCoordinates.about(point, level, objective.bounded, objective.transforms.is_between)


def _scatter(
    coordinates: LocalCoordinates,
    centre: np.ndarray,
    spread: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Local coordinates in a ball about `centre`. Those past a bound go the opposite way."""
    directions = random.standard_normal((count, len(centre)))
    lengths = random.random(count) ** 0.25 / np.linalg.norm(directions, axis=1)
    offsets, (low, high) = directions * lengths[:, None] @ spread.T, coordinates.limits
    is_outside = ((centre + offsets < low) | (centre + offsets > high)).any(1, keepdims=True)
    return np.clip(centre + np.where(is_outside, -offsets, offsets), low, high)


def _surface(
    coordinates: LocalCoordinates,
    centre: np.ndarray,
    spread: np.ndarray,
    trials: list[Trial],
    fresh: int,
) -> Surface:
    """About `centre`, from the last `fresh` trials and the earlier ones that are near."""
    points, values, gradients = map(np.array, zip(*trials, strict=True))
    offsets = coordinates.to_local(points) - centre
    is_near = np.linalg.norm(np.linalg.solve(spread, offsets.T), axis=0) < _REACH
    is_near[-fresh:] = True
    gradients = gradients * coordinates.derivatives(points)
    return fit_surface(offsets[is_near], values[is_near], gradients[is_near], spread)


def _peak(
    surface: Surface,
    coordinates: LocalCoordinates,
    centre: np.ndarray,
    spread: np.ndarray,
    bounded: np.ndarray,
) -> _Peak:
    """A Newton step within the bounds and the spread, the next spread, and the test to stop."""
    from scipy.optimize import lsq_linear

    eigenvalues, axes, errors = _eigensystem(surface, np.ones(len(centre), bool))
    # A spread errs on the wide side, since narrow ones cannot find out that they are too narrow.
    widths = (1 + min(surface.noise, 1.0)) / np.sqrt(
        np.maximum(eigenvalues - errors, LEAST_INFORMATION)
    )
    grown = _GROWTH / np.linalg.norm(np.linalg.solve(spread, axes), axis=0)
    widths = np.minimum(widths, np.minimum(grown, np.clip(surface.noise, *_WIDEST_SPREAD)))

    root = (
        axes * np.sqrt(np.maximum(np.abs(eigenvalues), np.maximum(errors, LEAST_INFORMATION)))
    ).T
    room = tuple(limit - centre for limit in coordinates.limits)
    newton = lsq_linear(root, np.linalg.solve(root.T, surface.gradient), room, method="bvls")
    excess = max(float(np.linalg.norm(np.linalg.solve(spread, newton.x))), 1.0)
    step, pinned = newton.x / excess, newton.active_mask.astype(int) * (excess == 1)

    eigenvalues, _, errors = _eigensystem(surface, pinned == 0)
    weakest_error = 2 * errors[0] if errors.size else 0.0
    curvature = analyse(surface.information, weakest_error, pinned, bounded)
    deviations = surface.gradient_errors - surface.information_errors @ step
    noise = np.sqrt(((deviations @ curvature.covariance) * deviations).sum())
    is_flat = eigenvalues <= max(weakest_error, LEAST_INFORMATION)
    allowed = np.where(is_flat, _SOME_INFORMATION / 2, _INFORMATION_SHARE * eigenvalues)
    shortfall = np.max(errors / allowed, initial=noise / _NEAR)
    trouble = ""
    if surface.noise > _MOST_NOISE:
        # More trials cannot mend this, but the next spread or plain luck may, if it is slight.
        shortfall = np.inf if surface.noise > 1.25 * _MOST_NOISE else shortfall
        trouble = (
            f"the log-likelihood is too noisy, with a standard deviation of {surface.noise:.2g}. "
            "Use more particles"
        )
    elif noise > _NEAR:
        trouble = "the estimates are too noisy to place the maximum. Use more particles"
    elif not (errors < allowed).all():
        trouble = "the estimates are too noisy for standard errors. Use more particles"
    elif curvature.rising is not None or newton.x @ surface.gradient > _NEAR**2:
        trouble = "the log-likelihood still rises from the estimate. Try other starts"
    return _Peak(step, pinned, curvature, axes * widths, trouble, shortfall if excess == 1 else 0)


def _eigensystem(surface: Surface, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The information's eigenvalues among `free` coordinates, its axes, and the values' errors."""
    eigenvalues, axes = np.linalg.eigh(surface.information[np.ix_(free, free)])
    deviations = ((surface.information_errors[:, free][:, :, free] @ axes) * axes).sum(1)
    return eigenvalues, axes, np.linalg.norm(deviations, axis=0)
