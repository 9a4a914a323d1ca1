"""Double precision without touching the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxepi._base.errors import ModelError

P = ParamSpec("P")
R = TypeVar("R")


def in_double_precision(call: Callable[P, R]) -> Callable[P, R]:
    """Run an eager call with 64-bit types on. The setting is per thread, so workers need it too."""

    @functools.wraps(call)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return call(*args, **kwargs)

    return wrapped


def require_double_precision(what: str) -> None:
    """Refuse to trace `what` in single precision, which cannot be left from inside `jit`."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ModelError(
            f"{what} needs double precision. Put your code, with its jit and grad, inside "
            "`with jax.enable_x64(True):`, or call jax.config.update('jax_enable_x64', True)."
        )
