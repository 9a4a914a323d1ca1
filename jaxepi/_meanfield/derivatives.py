"""Reverse-mode derivatives of loops of unknown length."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def by_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `grad` work on a function that only `jvp` can differentiate, such as a `while_loop`.

    The Jacobian is carried along with the loop, so memory does not depend on the number of
    turns, and time grows with the number of inputs that are differentiated. Whatever is traced
    must be among the arguments.
    """

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(primals)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        jacobians, outputs = by_forward_mode(
            functools.partial(_with_jacobians, function, tree, tuple(moving))
        )(leaves)
        direction, rows = ravel_pytree(list(moving.values()))[0], iter(jacobians)
        return outputs, jax.tree.map(
            lambda output: (
                next(rows) @ direction
                if _is_real(output)
                else np.zeros(output.shape, jax.dtypes.float0)
            ),
            outputs,
        )

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _with_jacobians(
    function: Callable[..., Any], tree: Any, moving: tuple[int, ...], leaves: list[Any]
) -> Any:
    point, unravel = ravel_pytree([leaves[index] for index in moving])

    def of_vector(vector: Any) -> tuple[list[Any], Any]:
        moved = dict(enumerate(leaves)) | dict(zip(moving, unravel(vector), strict=True))
        outputs = function(*jax.tree.unflatten(tree, list(moved.values())))
        return list(filter(_is_real, jax.tree.leaves(outputs))), outputs

    return jax.jacfwd(of_vector, has_aux=True)(point)
