"""Refusing a derivative that autodiff would get wrong."""

from collections.abc import Callable
from typing import Any

import jax

from jaxepi._base.errors import ModelError


def derivative_guard(message: str) -> Callable[[Any], Any]:
    """The identity function, which raises `ModelError(message)` when it is differentiated."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise ModelError(message)

    guard = jax.custom_jvp(lambda inputs: inputs)
    guard.defjvp(refuse)
    return guard
