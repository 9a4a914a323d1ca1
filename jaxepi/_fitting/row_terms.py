"""Each row's log-probability at many draws, for a likelihood that is not random.

The sampler's own terms would not do: a likelihood may get their sum right by a short cut that
leaves the single terms wrong.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.progress import progress_bar
from jaxepi._base.status import Status
from jaxepi._base.waiting import interruptibly
from jaxepi._fitting.objective import Objective
from jaxepi._likelihoods.base import Terms

_AT_ONCE = 100


class RowTerms:
    def __init__(self, objective: Objective, mode: np.ndarray) -> None:
        self._objective = objective
        self._setup = objective.likelihood._bind_by_row(objective.params(mode))[0]
        self._kernel = jax.jit(functools.partial(jax.lax.map, self._traced))

    def at(self, points: np.ndarray, progress: bool | None) -> np.ndarray:
        """`points` are over (chain, draw, coordinate). A term that fails is NaN."""
        objective, flat, blocks = self._objective, points.reshape(-1, points.shape[-1]), []
        with progress_bar(len(flat), "draws", progress) as bar:
            for first in range(0, len(flat), _AT_ONCE):
                own = flat[first : first + _AT_ONCE]
                padded = np.resize(own, (_AT_ONCE, own.shape[1]))
                block = np.array(interruptibly(functools.partial(self._kernel, padded))[: len(own)])
                # On the host, the likelihood can enlarge its state space.
                for draw in np.flatnonzero(np.isnan(block).any(1)):
                    params = objective.params(own[draw])
                    block[draw] = _or_nan(objective.likelihood._evaluate(self._setup, params, None))
                blocks.append(block)
                bar.update(len(own))
        return np.concatenate(blocks).reshape(*points.shape[:2], -1)

    def _traced(self, point: Array) -> Array:
        return _or_nan(self._objective.traced_terms(point, setup=self._setup))


def _or_nan(terms: Terms) -> Array:
    return jnp.where(terms.status == Status.OK, terms.log_probs, np.nan)
