"""`jax.jit` with the compiler options that suit each backend."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA otherwise keeps to 256-bit vectors, at up to half the speed.
_OPTIONS: dict[str, dict[str, Any]] = {"cpu": {"xla_cpu_prefer_vector_width": 512}}


def tuned_jit(function: Callable[..., Any], **jit_arguments: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for outermost calls only: JAX refuses compiler options on a nested one."""

    @functools.cache
    def for_backend(backend: str) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_OPTIONS.get(backend), **jit_arguments)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return for_backend(jax.default_backend())(*args, **kwargs)

    return call
