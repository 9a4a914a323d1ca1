"""The SIR model by hand in Numba, on all cores, with the outputs of our three calls."""

from typing import Any

import numba
import numpy as np

# The generator that Numba compiles in, with a state for each thread, is the legacy one.
# ruff: noqa: NPY002

parallel = numba.njit(parallel=True, error_model="numpy")
inline = numba.njit(inline="always", error_model="numpy")


@parallel
def outbreaks(beta: float, gamma: float, population: int, infected: int, runs: int) -> Any:
    counts, moments = np.empty((runs, 7), np.int64), np.empty((runs, 2))
    per_pair = beta / population
    for run in numba.prange(runs):
        s, i, t, peak, peak_time = population - infected, infected, 0.0, infected, 0.0
        while i > 0:
            infection = per_pair * s * i
            total = infection + gamma * i
            t += np.random.standard_exponential() / total
            infects = np.random.random() * total < infection
            s -= infects
            i += 2 * infects - 1
            if i > peak:
                peak, peak_time = i, t
        size = population - s
        counts[run] = size, peak, s, i, size, size - infected, size
        moments[run] = t, peak_time
    return counts, moments


@inline
def _path(
    per_pair: float, gamma: float, s: int, i: int, times: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` over (time, S I R infection recovery)."""
    t, r, saved, last_s, last_r = 0.0, 0, 0, s, 0
    while saved < len(times):
        infection = per_pair * s * i
        total = infection + gamma * i
        t += np.random.standard_exponential() / total if i else np.inf
        while saved < len(times) and times[saved] < t:
            out[saved, 0], out[saved, 1], out[saved, 2] = s, i, r
            out[saved, 3], out[saved, 4] = last_s - s, r - last_r
            saved, last_s, last_r = saved + 1, s, r
        infects = np.random.random() * total < infection
        s -= infects
        i += 2 * infects - 1
        r += 1 - infects


@parallel
def _fill(beta: float, gamma: float, population: int, times: np.ndarray, paths: np.ndarray) -> None:
    for run in numba.prange(len(paths)):
        _path(beta / population, gamma, population - 1, 1, times, paths[run])


def simulate(beta: float, gamma: float, population: int, times: np.ndarray, runs: int) -> Any:
    # NumPy asks for huge pages, which Numba's own allocator does not.
    paths = np.empty((runs, len(times), 5), np.int64)
    _fill(beta, gamma, population, times, paths)
    return paths


@parallel
def _tally(beta: float, gamma: float, size: int, times: np.ndarray, runs: int, threads: int) -> Any:
    counts = np.zeros((threads, len(times), 2, 5, size + 1), np.int32)
    for thread in numba.prange(threads):
        path = np.empty((len(times), 5), np.int64)
        for _ in range(thread, runs, threads):
            _path(beta / size, gamma, size - 1, 1, times, path)
            for time in range(len(times)):
                alive = int(path[time, 1] > 0)
                for variable in range(5):
                    counts[thread, time, alive, variable, path[time, variable]] += 1
    return counts


def summarize(beta: float, gamma: float, population: int, times: np.ndarray, runs: int) -> Any:
    counts = _tally(beta, gamma, population, times, runs, numba.get_num_threads()).sum(0)
    everyone, values, stats = counts.sum(1), np.arange(population + 1.0), []
    for group in (everyone, counts[:, 1]):
        shares = group / np.maximum(group.sum(-1, keepdims=True), 1)
        stats += [shares @ values, np.sqrt(np.abs(shares @ values**2 - (shares @ values) ** 2))]
    running = everyone.cumsum(-1)
    return stats + [(running < q * runs).sum(-1) for q in (0.025, 0.25, 0.5, 0.75, 0.975)]
