"""Checks on the arguments of closed forms. Each names an argument by its keyword."""

import math
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi._base.errors import ModelError, suggestion
from jaxepi._model.inputs import check_times


def require_finite(**values: Any) -> None:
    for name, value in values.items():
        array = np.asarray(value)
        if array.ndim or array.dtype.kind not in "iuf" or not math.isfinite(array):
            raise ModelError(f"`{name}` must be one finite number, not {value!r}.")


def require_positive(**values: Any) -> None:
    require_finite(**values)
    for name, value in values.items():
        if value <= 0:
            raise ModelError(f"`{name}` must be positive, not {value}.")


def require_non_negative(**values: Any) -> None:
    require_finite(**values)
    for name, value in values.items():
        if value < 0:
            raise ModelError(f"`{name}` must be zero or more, not {value}.")


def require_count(**values: Any) -> None:
    require_positive(**values)
    for name, value in values.items():
        if value != int(value):
            raise ModelError(f"`{name}` must be a whole number, not {value}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")


def time_grid(times: ArrayLike, *, from_zero: bool = False) -> np.ndarray:
    grid, _ = check_times(times, t0=-sys.float_info.max)
    if from_zero and grid[0] < 0:
        raise ModelError(f"`times` starts at {grid[0]}, but this process starts at 0.")
    return grid
