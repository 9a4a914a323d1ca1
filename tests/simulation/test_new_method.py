"""A method that is written in one place, and that nothing else knows of."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import stats
from support.laws import Z, assert_law

import jaxepi as je
from jaxepi._model import features
from jaxepi._simulation.method import Method
from jaxepi._simulation.methods.chain_binomial import BinomialSteps
from jaxepi._simulation.methods.fixed_steps import FixedStepMethod, FixedSteps
from jaxepi._simulation.methods.listing import method_names

INFLOW = je.Model({"arrival": "-> X"}, lambda x, p, t: [p.r])
PROBLEM = INFLOW, {"r": 3.0}, {}, [1.0]


class CoinSteps(FixedSteps):
    """Each channel has one event, with its mean as the chance, or none."""

    def draw(self, context, state, means, draws):
        return tuple(draws.binomial(jax.numpy.ones_like(mean), mean) for mean in means)


@dataclass(frozen=True)
class Coins(FixedStepMethod):
    _takes = frozenset({features.NO_INFECTED})

    def _stepper(self, system):
        return CoinSteps(self.dt)


def coins_by(stepper):
    class Other(Coins):
        def _stepper(self, system):
            return stepper(self.dt)

    return Other(0.25)


class ScoredCoinSteps(CoinSteps):
    def score(self, context, hook, state, leap):
        flows = hook.flows(state, leap.at)
        exposures = tuple(
            (1 - count) * leap.size / (1 - flow * leap.size)
            for flow, count in zip(flows, leap.events, strict=True)
        )
        return hook.counted(flows, leap.events, exposures)


class CoinStepsUnderAnotherScore(BinomialSteps):
    draw = CoinSteps.draw


def test_it_simulates_its_own_law():
    runs = je.simulate(*PROBLEM, runs=20_000, method=Coins(0.25), seed=1)
    assert_law(runs["X"], stats.binom.pmf(np.arange(5), 4, 0.75))


def test_it_refuses_what_it_has_not_declared():
    model = INFLOW.replace(rates=lambda x, p, t: [p.r * t])
    with pytest.raises(je.ModelError, match="Coins cannot take rates that read t"):
        je.simulate(model, *PROBLEM[1:], method=Coins(0.25))


@pytest.mark.parametrize("stepper", [CoinSteps, CoinStepsUnderAnotherScore])
def test_without_a_score_of_its_own_it_has_no_derivatives(stepper):
    method, refusal = coins_by(stepper), "no derivative by 'r', since it supplies no score"
    with pytest.raises(je.ModelError, match=refusal):
        je.sensitivity(*PROBLEM, of="X", wrt="r", runs=100, method=method)

    def observe(x, p, t):
        return {"seen": je.observations.Poisson(x.X + 1)}

    data, key = {"time": [1.0], "seen": [3]}, jax.random.key(0)
    loglik = je.likelihood.Particle(INFLOW, {}, data, observe, method=method, particles=64)
    with pytest.raises(je.ModelError, match=refusal):
        loglik.diagnose({"r": 3.0}, key, wrt="r")
    with jax.enable_x64(True), pytest.raises(je.ModelError, match=refusal):
        jax.grad(lambda r: loglik({"r": r}, key))(3.0)


@pytest.mark.slow
def test_its_own_score_gives_its_derivative():
    """The mean is r. The Poisson score would give 1 - r * dt, which is 0.25."""
    method = coins_by(ScoredCoinSteps)
    found = je.sensitivity(*PROBLEM, of="X", wrt="r", runs=20_000, method=method, seed=1)
    mean, stderr = found.values.ravel()
    assert abs(mean - 1) < Z * stderr < 0.2


def test_the_public_methods_are_those_that_the_command_lists():
    public = {name: getattr(je, name) for name in je.__all__}
    methods = {k for k, v in public.items() if isinstance(v, type) and issubclass(v, Method)}
    assert set(method_names()) == methods
