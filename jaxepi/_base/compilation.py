"""`jax.jit` with the compiler options that suit each backend."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        # XLA otherwise keeps to 256-bit vectors, at up to half the speed.
        "xla_cpu_prefer_vector_width": 512,
        # Our own threads fill the cores, so one that shares out a small kernel only waits.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        # Loops then update what they carry in place.
        "xla_cpu_copy_insertion_use_region_analysis": True,
    }
}


def tuned_jit(function: Callable[..., Any], **jit_arguments: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for outermost calls only: JAX refuses compiler options on a nested one."""

    @functools.cache
    def for_backend(backend: str) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_OPTIONS.get(backend), **jit_arguments)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return for_backend(jax.default_backend())(*args, **kwargs)

    return call
