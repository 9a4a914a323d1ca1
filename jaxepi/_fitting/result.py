"""What `fit` returns."""

import functools
import html
import statistics
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._base.errors import ModelError
from jaxepi._base.precision import in_double_precision
from jaxepi._base.text import printable
from jaxepi._base.warn import warn_caller
from jaxepi._ensemble.preparation import check_seed
from jaxepi._fitting import lbfgs, noisy_search, parameter_draws
from jaxepi._fitting.chains import Chains
from jaxepi._fitting.findings import findings
from jaxepi._fitting.layout import Layout
from jaxepi._fitting.objective import Objective, Optimum, listed
from jaxepi._fitting.posterior import sample_posterior, values_in
from jaxepi._fitting.profile import crossing
from jaxepi._fitting.samplers import require_blackjax
from jaxepi._likelihoods.base import Likelihood
from jaxepi._model.inputs import Params, positive_integer
from jaxepi._model.leaves import expanded, is_value, parameter_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_Z_95 = statistics.NormalDist().inv_cdf(0.975)
_MOST_CHAINS, _MOST_DRAWS = 1000, 10**9
_TABLE_STYLE: dict[str, Any] = {"float_format": "{:.6g}".format, "max_rows": 60}


class Fit:
    """The result of `fit`. Print it, or show it in a notebook, for a summary.

    With priors, `estimate` is the posterior mode. Standard errors, intervals, profiles and `starts`
    then refer to the log-posterior, while `log_likelihood` still leaves the priors out.

    Attributes:
        estimate: Each estimated parameter's value: a float, an array, or a pytree as in `start`.
        stderr: Their standard errors, from the observed information. An error is infinite for a
            parameter on a flat ridge. It is NaN for one at a bound, and the other errors are then
            found with that parameter held at its bound.
        params: `estimate` together with the fixed parameters, ready for any other call.
        log_likelihood: The log-likelihood at the estimate.
        log_likelihood_stderr: The Monte Carlo error of that value, which is zero except with
            `Particle`.
        converged: Whether the estimate is a maximum, as judged by the gradient and curvature.
        at_bound: The parameters that have run to a bound, which may be zero or infinity.
        flat: The parameters that can move, alone or together, without changing the likelihood.
        notes: The remarks that are printed below the estimates, as sentences.
        starts: The log-likelihood that each start led to.
        steps: The optimiser's steps from the best start.
        likelihood, seed: As given; a seed that was left out is drawn afresh.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        layout: Layout,
        objective: Objective,
        optimum: Optimum,
        starts: Sequence[float],
        seed: int,
    ) -> None:
        self._layout, self._objective, self._optimum = layout, objective, optimum
        transforms, pinned = objective.transforms, optimum.pinned != 0
        self._curvature = optimum.curvature
        derivatives, flat = transforms.derivatives(optimum.point), self._curvature.flat
        self._covariance = self._curvature.covariance * np.outer(derivatives, derivatives)
        unknown = pinned | (self._curvature.rising is not None)
        self._covariance[flat | unknown] = self._covariance[:, flat | unknown] = np.nan
        self._covariance[flat, flat] = np.inf

        self.likelihood, self.seed = likelihood, seed
        self.estimate = self._by_name(transforms.values(optimum.point))
        self.stderr = self._by_name(np.sqrt(np.diag(self._covariance)))
        self.params = layout.as_given({name: _plain(v) for name, v in self._fixed().items()})
        self.params |= self.estimate
        prior = objective.priors.value_and_gradient(transforms.values(optimum.point))[0]
        self.log_likelihood, self.log_likelihood_stderr = optimum.value - prior, optimum.value_error
        self.converged, self.steps, self.starts = not optimum.trouble, optimum.steps, tuple(starts)
        self.at_bound, self.flat = (
            tuple(dict.fromkeys(transforms.names[i] for i in np.flatnonzero(which)))
            for which in (pinned, flat)
        )
        self.notes = (
            *findings(objective, optimum, self.starts),
            *objective.likelihood._notes(objective.setup),
        )

    @property
    def covariance(self) -> "pd.DataFrame":
        """The inverse of the observed information, with a row for each estimated number."""
        import pandas as pd

        labels = self._objective.transforms.labels
        return pd.DataFrame(self._covariance, index=labels, columns=labels, copy=True)

    def summary(self) -> "pd.DataFrame":
        """Each estimated number with its standard error and 95% Wald interval.

        The interval is symmetric in the logarithm or logit, so that it keeps within the bounds.
        """
        import pandas as pd

        transforms, point = self._objective.transforms, self._optimum.point
        stderr = np.sqrt(np.diag(self._covariance))
        half = _Z_95 * stderr / transforms.derivatives(point)
        columns = {"estimate": transforms.values(point), "stderr": stderr}
        columns |= {"2.5%": self._values(point - half), "97.5%": self._values(point + half)}
        return pd.DataFrame(columns, index=transforms.labels)

    @in_double_precision
    def profile(
        self, name: str, level: float = 0.95, *, progress: bool | None = None
    ) -> tuple[Any, Any]:
        """The profile-likelihood interval `(low, high)` of a parameter, or of each of its values.

        It holds the values at which the log-likelihood, maximised over all other parameters, is
        within half the `level` quantile of chi-squared(1) of its maximum. If the data do not limit
        it on one side, that end is the parameter's bound, which may be infinite. For a random
        likelihood the ends are as noisy as `log_likelihood`. `name` may also be one row label of
        `summary`.

        Reference: Venzon and Moolgavkar (1988).
        """
        objective, optimum = self._objective, self._optimum
        names, labels = objective.transforms.names, objective.transforms.labels
        is_label = name in labels and name not in names
        names = labels if is_label else names
        wanted = expanded([name], dict.fromkeys(names), "profile", "parameter that was estimated")
        if not isinstance(level, float) or not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
        keys = noisy_search.keys_from(jax.random.fold_in(jax.random.key(self.seed), 1))

        def maximiser(held: Objective, start: np.ndarray) -> tuple[np.ndarray, float]:
            if self.likelihood.is_random:
                point, _ = noisy_search.climb(held, start, None, noisy_search.MAX_STEPS, keys)
                return point, noisy_search.pooled_value(held, point, keys)[0]
            # A coordinate deep on the plateau by its bound would never come back from there.
            pinned = np.delete(optimum.pinned, index)
            start = np.where(pinned, pinned * np.minimum(pinned * start, 3.0), start)
            return lbfgs.climb(held, held(start), None, lbfgs.MAX_STEPS)[0][:2]

        z = statistics.NormalDist().inv_cdf((1 + level) / 2)
        ends, covariance = np.tile(optimum.point, (2, 1)), self._curvature.covariance
        with objective.showing(progress):
            for index in np.flatnonzero([each in wanted for each in names]).tolist():
                ends[:, index] = [
                    crossing(objective, optimum, covariance, index, sign, z, maximiser)
                    for sign in (-1, 1)
                ]
        if is_label:
            low, high = self._values(ends)[:, labels.index(name)].tolist()
            return low, high
        by_name = self._by_name if name in self.estimate else self._by_entry
        if name not in self.estimate and wanted != [name]:
            return tuple({k: by_name(self._values(end))[k] for k in wanted} for end in ends)  # type: ignore[return-value]
        low, high = (by_name(self._values(end))[name] for end in ends)
        return low, high

    @in_double_precision
    def predict(self) -> "xr.Dataset":
        """The data beside what the fitted model predicts for them, from `initial` alone.

        Returns:
            A variable for each observed column over `(time, stat)`, where `stat` is `observed`,
            `mean`, `2.5%` and `97.5%`. The band holds 95% of new reports, with the parameters at
            their estimates; it is sampled, with the fit's seed. Strata come last. A list of tables
            adds a first dimension `series`, with NaN at the times that one lacks. For `FinalSize`
            the variable is `weight`, over `(group, stat)`.
        """
        objective = self._objective
        params = objective.params(self._optimum.point)
        return objective.likelihood._predict(objective.setup, params, self.seed)

    @in_double_precision
    def sample(
        self,
        draws: float = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "xr.DataTree":
        """Draws from the posterior, by BlackJAX. Every estimate needs a prior.

        The sampler is NUTS or, for a random likelihood, pseudo-marginal Metropolis. It is tuned
        from `covariance`, and then in a warm-up of half as many steps as `draws`, from 200 to
        1,000. A RuntimeWarning tells of an R-hat above 1.05, an effective sample size under 100
        for each chain, divergences, and points at which the likelihood failed.

        Args:
            draws: How many to keep from each chain.
            chains: How many chains. They share the cores.
            seed: By default a fresh one, which the result records.
            progress: Force the progress bar on or off.

        Returns:
            A DataTree that ArviZ reads, with the groups `posterior`, `sample_stats`,
            `observed_data`, and `log_likelihood` for each row that has data. A further group,
            `diagnostics`, holds `r_hat`, `ess_bulk` and `ess_tail` over `parameter`.

        References: Hoffman and Gelman (2014); Andrieu and Roberts (2009); Vehtari et al. (2021).
        """
        draws = positive_integer(draws, "draws", _MOST_DRAWS)
        chains, seed = positive_integer(chains, "chains", _MOST_CHAINS), check_seed(seed)
        if lacking := self._objective.priors.lacking:
            raise ModelError(
                f"sample needs a prior for each estimate, and there is none for "
                f"{listed(list(map(repr, lacking)))}. Fit again, and name it in priors."
            )
        require_blackjax()
        return sample_posterior(self._layout, self._chains, draws, chains, seed, progress)

    @functools.cached_property
    def _chains(self) -> Chains:
        return Chains(self._objective, self._optimum)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_chains"}

    def states(self, key: Any = None, *, smooth: bool = True) -> "xr.Dataset":
        """The hidden states at the data's times: `likelihood.states`, at the estimates.

        The bands leave out the uncertainty of the estimates themselves.

        Args:
            key: For a random likelihood. By default it comes from the fit's seed.
            smooth: Whether to condition each state on all the data, or only on the rows so far.
        """
        if key is None and self.likelihood.is_random:
            with jax.enable_x64(True):
                key = jax.random.fold_in(jax.random.key(self.seed), 2)
        return self.likelihood.states(self.params, key, smooth=smooth)

    @in_double_precision
    def forecast(
        self,
        times: Any,
        *,
        runs: float = 1000,
        params: Params | None = None,
        posterior: Any = None,
        seed: int | None = None,
    ) -> "xr.Dataset":
        """Simulate the epidemic and its reports onward from the last row of the data.

        Each run has a draw of the estimated parameters, and a state drawn given those and the data.

        Args:
            times: Times or dates from the last row on. Events are counted since the time before,
                or since the last row, so space them as the data are.
            runs: How many runs, in each scenario.
            params: Values that replace the fitted ones from the last row on. With a `Sweep`, all
                scenarios share their draws of parameters, their states and their random numbers.
            posterior: The result of `sample`, to draw the parameters from. By default they are
                normal about the estimate, on the scale of `summary`'s intervals.
            seed: By default a fresh one, which the result records.

        Returns:
            The layout of `simulate`, with the simulated reports under their columns' names, and
            the drawn parameters as coordinates. If a column is named like a variable of the model,
            such as `I`, that variable becomes `I_hidden`. A list of tables adds `series` before
            `run`, with NaN at the times before a series' last row.
        """
        from jaxepi._likelihoods.forecast.call import forecast

        objective, runs, seed = self._objective, positive_integer(runs, "runs"), check_seed(seed)
        fitted = objective.params(self._optimum.point)
        draws = self._draws(posterior, seed)
        changes = {} if params is None else params
        return forecast(
            objective.likelihood, objective.setup, fitted, draws, times, runs, changes, seed
        )

    def _draws(self, posterior: Any, seed: int) -> Iterator[dict[str, Any]]:
        """Of the estimated parameters. Nothing is checked until the first is asked for."""
        transforms, curvature = self._objective.transforms, self._curvature
        if posterior is not None:
            table = values_in(posterior, self._layout)
            yield from parameter_draws.from_table(transforms, table, seed)
            return
        if curvature.rising is not None:
            raise ModelError(
                "The fit has not ended at a maximum, so it has no normal approximation to draw "
                "parameters from. Fit again from its estimate, or give posterior=."
            )
        if held := [*self.at_bound, *self.flat]:
            warn_caller(
                f"The fit has no standard error for {', '.join(dict.fromkeys(held))}, so the "
                "forecast leaves out that uncertainty and may be too narrow. Fit with priors, and "
                "give posterior=fit.sample()."
            )
        yield from parameter_draws.from_normal(
            transforms, self._optimum.point, curvature.covariance, seed
        )

    def __repr__(self) -> str:
        table = self.summary().rename(printable).to_string(**_TABLE_STYLE)
        return "\n".join([self._headline(), table, *map(printable, self._remarks())])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(**_TABLE_STYLE, border=0)
        headline, *remarks = (
            f"<p>{html.escape(line)}</p>" for line in (self._headline(), *self._remarks())
        )
        # Without these classes, a notebook typesets what lies between two dollar signs.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return "".join([opening, headline, table, *remarks, "</div>"])

    def _headline(self) -> str:
        value = f"{self.log_likelihood:.6f}"
        if self.likelihood.is_random:
            value = f"{self.log_likelihood:.2f} +/- {self.log_likelihood_stderr:.2f}"
        outcome = "converged" if self.converged else "NOT converged"
        kind = type(self.likelihood).__name__
        what = "posterior mode" if self._objective.priors else "fit"
        return f"{kind} {what}: log-likelihood {value}, {outcome} after {self.steps} steps"

    def _remarks(self) -> list[str]:
        fixed = ", ".join(
            f"{name} = {value:g}" if not value.ndim else f"{name} (shape {value.shape})"
            for name, value in self._fixed().items()
            if is_value(name)
        )
        return [*([f"Fixed: {fixed}."] if fixed else []), *self.notes]

    def _values(self, point: np.ndarray) -> np.ndarray:
        """Like `Transforms.values`, but an infinite coordinate gives the bound itself."""
        transforms = self._objective.transforms
        ends = [point == -np.inf, point == np.inf]
        return np.select(ends, [transforms.low, transforms.high], transforms.values(point))

    def _fixed(self) -> dict[str, Any]:
        """The entries of the parameters that the user held fixed."""
        estimated = set(map(parameter_of, self._objective.transforms.shapes))
        return {k: v for k, v in self._objective.fixed.items() if parameter_of(k) not in estimated}

    def _by_name(self, vector: np.ndarray) -> dict[str, Any]:
        """The estimated parameters, each in the form that `start` gave it."""
        fixed = self._fixed()
        held = {k: v for k, v in self._objective.fixed.items() if k not in fixed}
        return self._layout.as_given(self._by_entry(vector) | held)

    def _by_entry(self, vector: np.ndarray) -> dict[str, Any]:
        return {name: _plain(v) for name, v in self._objective.transforms.unflatten(vector).items()}


def _plain(value: np.ndarray) -> Any:
    return value.copy() if value.ndim else value.item()
