"""The Monte Carlo calls, each against the exact law or, for real counts, the ODE."""

import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxepi as je
from features import references
from features.references import DEVIATIONS, RUNS, Comparison, margin, over_points
from features.scenario import LARGE, Scenario
from jaxepi._simulation.method import Method
from jaxepi._simulation.methods.listing import method_names

Comparisons = Iterator[Comparison]


def _variants(name: str) -> dict[str, Method]:
    """A method with no step, with one, or both ways if its step is optional."""
    kind = getattr(je, name)
    if (step := inspect.signature(kind).parameters.get("dt")) is None:
        return {name: kind()}
    # Where a step holds one event at most, the chances of all must sum to under 1.
    stepped = kind(dt=1 / 256 if kind._one_event_a_step else 1 / 128)
    return {name: stepped} if step.default is step.empty else {name: kind(), f"{name}(dt)": stepped}


METHODS = {label: method for name in method_names() for label, method in _variants(name).items()}
STEP_BIAS = 0.03


def sized(s: Scenario, method: Method) -> Scenario:
    return s.but(scale=LARGE) if method._continuous else s


def bias(method: Method) -> float:
    """The relative error that a method's steps are allowed."""
    is_exact = method._one_event_a_step and method._time_step is None
    return 0.0 if is_exact else STEP_BIAS


def reported(s: Scenario) -> list[str]:
    return [*s.model.compartments, *s.model.derived]


def fresh_key() -> jax.Array:
    return jax.random.key(np.random.default_rng().integers(2**31))


def require_ok(result: Any) -> Any:
    if not np.all(np.asarray(result.status) == je.pure.Status.OK):
        raise RuntimeError(f"The status is {np.unique(result.status)}.")
    return jax.device_get(result.values)


def _by_run(result: Any) -> dict[str, xr.DataArray]:
    return {
        name: xr.DataArray(values).rename(dim_0="run")
        for name, values in require_ok(result).items()
    }


def _means(s: Scenario, method: Any, name: str, found: Any, allowed: Any) -> Comparison:
    expected = over_points(s, lambda point: references.mean(point, name))
    return Comparison(name, found, expected, np.asarray(allowed) + bias(method) * expected)


def _paths(s: Scenario, method: Any, runs: Any) -> Comparisons:
    for name in reported(s):
        yield _means(s, method, name, runs[name].mean("run").values, margin(runs[name]))


def simulate(s: Scenario, method: Any) -> Comparisons:
    return _paths(
        s, method, je.simulate(*s.inputs(RUNS), s.times, t0=s.t0, runs=RUNS, method=method)
    )


def outcomes(s: Scenario, method: Any) -> Comparisons:
    def whole(name: str) -> tuple[list[str], Any]:
        return ["time", *s.model.over.get(name, s.model.strata)], lambda path, p: getattr(
            path, name
        )

    of = {f"all_{name}": whole(name) for name in reported(s)}
    runs = je.outcomes(*s.inputs(RUNS), s.times, of=of, t0=s.t0, runs=RUNS, method=method)
    return _paths(s, method, {name: runs[f"all_{name}"] for name in reported(s)})


def pure_simulate(s: Scenario, method: Any) -> Comparisons:
    with jax.enable_x64(True):
        runs = je.pure.simulate(
            *s.inputs(RUNS), s.times, fresh_key(), t0=s.t0, runs=RUNS, method=method
        )
    return _paths(s, method, _by_run(runs))


def summarize(s: Scenario, method: Any) -> Comparisons:
    summary = je.summarize(*s.inputs(RUNS), s.times, t0=s.t0, runs=RUNS, method=method)
    for name in reported(s):
        mean, sd = (summary[name].sel(stat=stat).values for stat in ("mean", "sd"))
        yield _means(s, method, name, mean, DEVIATIONS * np.sqrt((sd**2 + 10 / RUNS) / RUNS))


def _totals(s: Scenario, method: Any, runs: Any) -> Comparisons:
    """Against the events of `simulate`, which go on only while some are infected."""

    def events(point: Scenario, name: str) -> xr.DataArray:
        paths = references.paths(point).sum("time")
        if name != "final_size":
            return xr.DataArray(paths[name])
        cases = sum(paths[case].sum(paths[case].dims[1:]) for case in s.model.cases)
        return xr.DataArray(cases + s.scale * (1 + 2 * ("At" in s)))

    for name in ("recovery", "final_size"):
        expected = over_points(s, lambda point, name=name: events(point, name).mean("run"))  # type: ignore[misc]
        noise = over_points(s, lambda point, name=name: margin(events(point, name)))  # type: ignore[misc]
        allowed = np.hypot(noise, margin(runs[name]).values) + bias(method) * expected
        yield Comparison(name, runs[name].mean("run").values, expected, allowed)


def outbreaks(s: Scenario, method: Any) -> Comparisons:
    runs = je.outbreaks(*s.inputs(RUNS), until=s.times[-1], t0=s.t0, runs=RUNS, method=method)
    return _totals(s, method, runs)


def pure_outbreaks(s: Scenario, method: Any) -> Comparisons:
    with jax.enable_x64(True):
        runs = je.pure.outbreaks(
            *s.inputs(RUNS), fresh_key(), until=s.times[-1], t0=s.t0, runs=RUNS, method=method
        )
    return _totals(s, method, _by_run(runs))


def sensitivity(s: Scenario, method: Any) -> Comparisons:
    name = "share" if "derived" in s else "I"
    slopes = je.sensitivity(
        *s.inputs(RUNS), s.times, of=name, wrt=["beta"], t0=s.t0, runs=RUNS, method=method
    ).sel(parameter="beta")

    def difference(point: Scenario) -> np.ndarray:
        low, high = (references.mean(point.but(beta=s.beta + h), name) for h in (-0.01, 0.01))
        return np.asarray((high - low) / 0.02)

    expected = over_points(s, difference)
    # A stratum that no run has reached shows no error, but is known only to within one run.
    stderr = np.maximum(slopes.sel(stat="stderr").values, 1 / RUNS)
    allowed = DEVIATIONS * stderr + 2 * bias(method) * abs(expected)
    yield Comparison(name, slopes.sel(stat="mean").values, expected, allowed)


def quasi_stationary(s: Scenario, method: Any) -> Comparisons:
    found = je.quasi_stationary(*s.inputs(256), runs=256, method=method)
    solve = references.quasi_stationary if s.scale == 1 else references.rest
    for name in reported(s):
        expected = over_points(s, lambda point, name=name: solve(point)[name].sel(stat="mean"))  # type: ignore[misc]
        # The errors come from 16 batches, so they follow Student's law.
        allowed = 15 * found[name].sel(stat="stderr").values + bias(method) * expected
        yield Comparison(name, found[name].sel(stat="mean").values, expected, allowed)
