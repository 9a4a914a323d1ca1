"""Sweeps for the calls that solve one point at a time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from jaxepi._base.errors import ModelError
from jaxepi._base.precision import in_double_precision
from jaxepi._base.progress import progress_bar
from jaxepi._model.inputs import Initial, Params
from jaxepi._model.model import Model
from jaxepi._model.results import attributes
from jaxepi._model.variation import Grid, PerRun

Call = TypeVar("Call", bound=Callable[..., Any])


def sweepable(call: Call) -> Call:
    """Let `call(model, params, initial, ...)`, which returns xarray or a float, take `Sweep`s."""

    @functools.wraps(call)
    def swept(model: Model, params: Params, initial: Initial, *args: Any, **kwargs: Any) -> Any:
        grid = Grid(model, params, initial)
        for name, value in grid.inputs.items():
            if isinstance(value, PerRun):
                raise ModelError(
                    f"{call.__name__} has no runs, so {name} cannot be a PerRun. Use a Sweep."
                )
        if not grid.dims:
            return call(model, params, initial, *args, **kwargs)
        in_double_precision(grid.check_all_read)()
        results = []
        with progress_bar(grid.size, "points", kwargs.get("progress")) as bar:
            for point in range(grid.size):
                try:
                    results.append(call(model, *grid.at(point), *args, **kwargs))
                except ModelError as error:
                    raise ModelError(f"At {grid.describe(point)}: {error}") from error
                bar.update()
        return _stack(grid, results, call.__name__)

    return cast(Call, swept)


def _stack(grid: Grid, results: list[Any], name: str) -> Any:
    import xarray as xr

    parts = [xr.DataArray(part, name=name) if np.isscalar(part) else part for part in results]
    attrs = {"method": name} | parts[0].attrs
    # Laws of different lengths are filled out with probability zero.
    unlabelled = [dim for dim in parts[0].dims if dim not in parts[0].coords]
    parts = [
        part.assign_coords({d: np.arange(part.sizes[d]) for d in unlabelled}) for part in parts
    ]
    parts = list(xr.align(*parts, join="outer", fill_value=0))
    for dim, size in reversed(list(zip(grid.dims, grid.shape, strict=True))):
        parts = [
            xr.concat(parts[start : start + size], dim, coords="minimal", compat="override")
            for start in range(0, len(parts), size)
        ]
    stacked = parts[0].drop_vars(unlabelled).assign_coords(grid.coords)
    stacked.attrs = attrs | attributes(attrs["method"], grid.params)
    return stacked
