"""A likelihood as optimisers see it: a value and a gradient at a point of the unbounded scale."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi._base.progress import progress_bar
from jaxepi._fitting.curvature import Curvature
from jaxepi._fitting.priors import Priors
from jaxepi._fitting.transforms import Transforms
from jaxepi._likelihoods.base import Likelihood, Terms
from jaxepi._model.inputs import Params

_MOST_LISTED = 8


class Trial(NamedTuple):
    point: np.ndarray
    value: float
    """The log-likelihood plus any log-prior; -inf also where it, or its gradient, fails."""
    gradient: np.ndarray


class Optimum(NamedTuple):
    """Where a search ended, on the unbounded scale."""

    point: np.ndarray
    value: float
    curvature: Curvature
    pinned: np.ndarray
    """For each coordinate: -1 or 1 if it has run to its lower or upper bound, and otherwise 0."""
    steps: int
    trouble: str = ""
    """Why it has not converged, as a clause; empty if it has."""
    value_error: float = 0.0
    """The Monte Carlo standard error of `value`."""


class Objective:
    """Call it in double precision, with a key if the likelihood is random."""

    def __init__(
        self,
        likelihood: Likelihood,
        setup: Any,
        transforms: Transforms,
        fixed: Params,
        priors: Priors,
    ) -> None:
        self.likelihood, self.setup, self.transforms = likelihood, setup, transforms
        self.fixed, self.priors = dict(fixed), priors
        self.name = "log-posterior" if priors else "log-likelihood"
        self._bar: Any = None
        self._free, self._held = np.arange(len(transforms.names)), np.zeros(len(transforms.names))

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logarithms or logits."""
        return self.transforms.bounded[self._free]

    @property
    def takes_one_core(self) -> bool:
        """Whether an evaluation leaves cores idle, so that a search should run several."""
        return self.likelihood._scores_on_one_core(self.setup)

    def holding(self, index: int, coordinate: float) -> "Objective":
        """The same as a function of the other coordinates."""
        restricted = copy.copy(self)
        restricted._free = np.delete(self._free, index)
        restricted._held = np.full_like(self._held, coordinate)
        return restricted

    @contextlib.contextmanager
    def showing(self, progress: bool | None) -> Iterator[None]:
        """Count the evaluations on a progress bar."""
        try:
            with progress_bar(None, "evaluations", progress) as self._bar:
                yield
        finally:
            self._bar = None

    def params(self, point: np.ndarray) -> dict[str, Any]:
        return self.fixed | self.transforms.unflatten(self.transforms.values(self._whole(point)))

    def __call__(self, point: np.ndarray, key: Any = None) -> Trial:
        value, gradient, _ = self.evaluate(point, key)
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self.name} {value:.6g}", refresh=False)
            self._bar.update()
        return Trial(point, value if usable else -np.inf, gradient if usable else 0 * point)

    def evaluate(self, point: np.ndarray, key: Any) -> tuple[float, np.ndarray, Terms]:
        """The value and gradient as they come, and the terms, which explain a failure."""
        likelihood, transforms, whole = self.likelihood, self.transforms, self._whole(point)
        values = transforms.values(whole)
        prior, prior_gradient = self.priors.value_and_gradient(values)
        if not prior > -np.inf:
            # Where the prior is zero, the model need not make sense.
            return prior, 0 * point, Terms(np.zeros(0), np.zeros(0, int))
        free = transforms.unflatten(values)
        while True:
            (value, terms), score = likelihood._score(self.setup, free, self.fixed, key)
            if np.isfinite(value) or not likelihood._adapt(self.setup, self.fixed | free, terms):
                with np.errstate(invalid="ignore", over="ignore"):
                    gradient = transforms.flatten(score) + prior_gradient
                    gradient = gradient * transforms.derivatives(whole)
                return float(value) + prior, gradient[self._free], terms

    def explain(self, point: np.ndarray, gradient: np.ndarray, terms: Terms) -> tuple[str, str]:
        """For a result of `evaluate` that is not finite: the estimates there, and the reason."""
        values, labels = self.transforms.values(self._whole(point)), self.transforms.labels
        at = listed([f"{label} = {v:.10g}" for label, v in zip(labels, values, strict=True)])
        if reason := self.priors.fault(values):
            return at, f"{reason}. Keep to values that the prior allows"
        if reason := self.likelihood._explain(self.setup, self.params(point), terms):
            return at, f"{reason}. Check that row, initial and observe, or keep to other values"
        by = listed([labels[index] for index in self._free[~np.isfinite(gradient)]])
        return at, (
            f"the derivative by {by} is not finite. Look for a root, power or logarithm of zero "
            "in the rates or in observe"
        )

    def traced(self, point: Array, key: Any = None) -> Array:
        """The value, for optimisers that differentiate it themselves."""
        whole = jnp.asarray(self._held).at[self._free].set(point)
        prior = self.priors.log_prob(self.transforms.values(whole, jnp))
        return self.traced_terms(whole, key).total() + prior

    def traced_terms(self, whole: Array, key: Any = None, setup: Any = None) -> Terms:
        """The likelihood's, at a point that has all the coordinates. `setup` replaces our own."""
        setup = self.setup if setup is None else setup
        params = self.fixed | self.transforms.unflatten(self.transforms.values(whole, jnp))
        return self.likelihood._run(self.likelihood._terms, setup, params, key)

    def _whole(self, point: np.ndarray) -> np.ndarray:
        whole = self._held.copy()
        whole[self._free] = point
        return whole


def listed(items: Sequence[str]) -> str:
    """For a sentence, which has no room for all the weights of a network."""
    if len(items) <= _MOST_LISTED:
        return ", ".join(items)
    return f"{', '.join(items[: _MOST_LISTED - 1])} and {len(items) - _MOST_LISTED + 1} more"


def optax_updates(
    optimizer: Any, objective: Objective, start: np.ndarray
) -> Callable[..., np.ndarray]:
    """`step(trial, key)` gives the change of point that an optax optimiser proposes next."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(jnp.asarray(start))

    @jax.jit
    def update(state: Any, trial: Trial, key: Any) -> Any:
        extra = {"value": -trial.value, "grad": -trial.gradient}
        extra["value_fn"] = lambda point: -objective.traced(point, key)  # type: ignore[assignment]
        return optimizer.update(-trial.gradient, state, trial.point, **extra)

    def step(trial: Trial, key: Any = None) -> np.ndarray:
        nonlocal state
        change, state = update(state, trial._replace(value=np.float64(trial.value)), key)
        return np.asarray(change)

    return step
