"""Models that the tests of all methods share, since a kernel is slow to compile."""

import jaxepi as je

RUNS = 6000


def _kit_rates(x, p, t):
    return {
        "inflow": p.inflow,
        "recovery": p.recovery * x.I,
        "death": p.death * x.I,
        "jab": p.jab,
        "infection": p.beta * x.S * x.I / (x.S + x.I),
    }


KIT = je.Model(
    {
        "inflow": "-> X",
        "recovery": "I -> R",
        "death": "I -> D",
        "jab": "S -> V",
        "infection": "S -> I",
    },
    _kit_rates,
    infected=["I"],
    interventions=[
        je.At(10, lambda x, p, t: {"I": x.I + p.imported}),
        je.When(lambda x, p, t: p.alarm < x.X, je.Move("S", "V", 1.0)),
    ],
)
_OFF = dict(inflow=0, recovery=0, death=0, jab=0, beta=0, imported=0, alarm=1e300)


def run_kit(method, params, initial, times, seed=1, runs=RUNS, call=je.simulate, **options):
    """Everything that `params` does not name is switched off. Three times share one kernel."""
    assert len(times) == 3
    return call(KIT, _OFF | params, initial, times, runs=runs, method=method, seed=seed, **options)


SIR = je.models.sir()


def sir_problem(size, infected, beta=2.0):
    return SIR, {"beta": beta, "gamma": 1.0, "N": size}, {"S": size - infected, "I": infected}
