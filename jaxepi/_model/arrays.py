"""Users' numbers as arrays: NumPy where they are known, JAX where they are traced."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import ModelError
from jaxepi._model.structure import Structure

Strata = Mapping[str, tuple[Any, ...]]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _in_order_of(strata: Strata, value: Any) -> Any:
    """Put a labelled pandas or xarray value into the model's order of strata."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        if set(value.dims) <= set(strata):
            value = value.transpose(*(dim for dim in strata if dim in value.dims))
        axes = [value.indexes.get(dim, ()) for dim in value.dims]
    elif hasattr(value, "axes") and hasattr(value, "iloc"):
        axes = value.axes
    else:
        return value
    array = np.asarray(value)
    for axis, given in enumerate(map(list, axes)):
        for labels in strata.values():
            if len(labels) == len(given) and set(labels) == set(given):
                array = array.take([given.index(label) for label in labels], axis)
                break
    return array


def as_array(value: Any, strata: Strata, what: str, keep_integers: bool = False) -> Any:
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(_in_order_of(strata, value))
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ModelError(f"{what} must be a number or an array of numbers, not {value!r:.60}.")
    keeps_type = keep_integers and not jnp.issubdtype(array.dtype, jnp.floating)
    return array if keeps_type else array.astype(float)


def check_mapping(values: object, what: str) -> None:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"{what} must be a dict from names to numbers, not {values!r:.60}.")


def as_params(
    params: Mapping[str, Any], strata: Strata, keep_integers: bool = False
) -> dict[str, Any]:
    check_mapping(params, "params")
    return {
        name: as_array(value, strata, f"The parameter {name!r}", keep_integers)
        for name, value in params.items()
    }


def as_totals(
    structure: Structure, strata: Strata, counts: Mapping[str, Any], what: str
) -> dict[str, Any]:
    """Every compartment's count in its full shape, with zero for those left out."""
    check_mapping(counts, what)
    x = {compartment.name: np.zeros(compartment.shape) for compartment in structure.compartments}
    for name, value in counts.items():
        compartment = structure.compartments[structure.index(name, what)]
        count = as_array(value, strata, f"{what}[{name!r}]")
        if count.shape == compartment.shape:
            x[name] = count
        elif count.ndim or is_traced(count) or count != 0:
            remedy = (
                f"an array of shape {compartment.shape}, over {', '.join(compartment.dims)}: a "
                "single number could mean each stratum or their total"
                if compartment.shape
                else "a single number, or use Sweep or PerRun for several"
            )
            raise ModelError(f"{what}[{name!r}] has shape {count.shape}. Give {remedy}.")
    return x
