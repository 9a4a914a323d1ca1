"""The kernels under the calls, as pure functions for your own `jit`, `vmap` and `grad`.

They need double precision. They return arrays and a `Status`, since a kernel cannot raise.
"""

from jaxepi._base.status import Status
from jaxepi._exact.pure import final_size, kolmogorov
from jaxepi._exact.space import StateSpace, state_space
from jaxepi._meanfield.pure import ode
from jaxepi._simulation.pure import outbreaks, simulate

__all__ = [
    "StateSpace",
    "Status",
    "final_size",
    "kolmogorov",
    "ode",
    "outbreaks",
    "simulate",
    "state_space",
]
