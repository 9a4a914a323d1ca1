"""How long a step may be, and when the explicit method should give way to the implicit one.

The length follows the embedded error estimate in the usual way (Hairer, Nørsett and Wanner 1993).
Power iteration on the Jacobian estimates the fastest time scale. If that alone limits the step for
long, the model is stiff.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxepi._meanfield.equations import SMALLEST, Moments
from jaxepi._meanfield.solver_state import StepSizeState, seed_direction
from jaxepi._meanfield.step_equations import StepEquations, unknowns_read
from jaxepi._tracing.switches import Switches

# The implicit method factorises a dense matrix with this many rows at most.
MAX_IMPLICIT = 2000
# An explicit step spans at most this much of the fastest time scale. That keeps accurate what
# the error estimate cannot see: amounts far below the others, and derivatives.
_FRACTION_OF_FASTEST = 0.5
# A model is stiff once its error would allow steps of this many such time scales...
_WORTH_IMPLICIT = 3.0
# ...for so many steps, with so many more to come.
_STIFF_AFTER, _STIFF_WITH_STEPS_LEFT = 30, 20_000


def power_iteration(step: StepEquations, sizing: StepSizeState) -> tuple[StepSizeState, Array]:
    """One turn of power iteration, and the fastest rate of relaxation that it suggests."""
    t, slots = step.solver_state.t, step.y[: step.equations.slots]
    image = stop_gradient(jax.jvp(lambda x: step.drift(t, x), (slots,), (sizing.probe,))[1])
    image = jnp.where(jnp.isfinite(image), image, 0.0)
    stretch = jnp.linalg.norm(image)
    probe = image / jnp.where(stretch > 0, stretch, 1.0) + 1e-9 * seed_direction(slots.size)
    # Two turns together, since an oscillating mode is stretched much and little by turns.
    fastest = jnp.sqrt(stretch * jnp.where(sizing.stretch > 0, sizing.stretch, stretch))
    sizing = sizing._replace(probe=probe / jnp.linalg.norm(probe), stretch=stretch)
    return sizing, fastest * (2 if step.equations.noise else 1)


def proposed_length(
    step: StepEquations,
    sizing: StepSizeState,
    fastest: Array | float,
    now: Switches,
    closing: Array,
) -> Array:
    # Little more than the way to a switch, so that a brief one is not passed over.
    way = 1.5 * jnp.abs(now.margins) + 1e-15 * now.sizes
    nears = (jnp.sign(now.margins) != jnp.sign(closing)) & (jnp.abs(closing) > SMALLEST)
    to_switch = jnp.nanmin(jnp.where(nears, way / jnp.abs(closing), np.inf), initial=np.inf)
    # Once a step has overshot, the next aims just short of the switch. Halving alone would take
    # some forty steps for each row of a table.
    gap, aim = sizing.barrier - step.solver_state.t, (1 - 1e-5) * to_switch / 1.5
    limits = [
        sizing.step,
        step.control.max_step,
        _FRACTION_OF_FASTEST / jnp.asarray(fastest),
        to_switch,
        jnp.where(aim < 0.9 * gap, jnp.maximum(aim, gap / 2), gap / 2),
    ]
    return jnp.maximum(jnp.stack(limits).min(), step.tick * sizing.coarseness)


def error_ratio(step: StepEquations, y: Array, error: Array, growing: Array) -> Array:
    """The largest error over its tolerance, which is relative for all but the least amounts."""
    mean, covariance = step.unravel(jnp.maximum(jnp.abs(step.y), jnp.abs(y)))
    infected, slots = step.equations.infected, step.equations.slots
    # An epidemic can return from any trough, so the infected are measured against themselves.
    total = jnp.where(infected, (mean * infected).sum(), mean[:slots].sum())
    least = 1e-3 * jnp.clip(total, 1e10 * SMALLEST, 1.0)
    # A long implicit step would damp a growth that it does not resolve, however small.
    growing &= step.y[:slots] > 1e10 * SMALLEST
    growing = jnp.pad(growing, (0, mean.size - slots))
    sizes = mean + jnp.where(growing, jnp.minimum(least, 1e3 * mean), least)
    if covariance is not None:
        variances = jnp.diag(covariance)
        deviations = jnp.sqrt(variances + least + 1e-6 * variances.max())
        covariance = jnp.outer(deviations, deviations)
    scale = ravel_pytree(Moments(sizes, covariance))[0]
    ratio = (jnp.abs(error) / scale).max() / step.control.rtol
    return jnp.where(jnp.isfinite(ratio) & jnp.isfinite(y).all(), ratio, np.inf)


def next_sizing(
    step: StepEquations,
    sizing: StepSizeState,
    h: Array,
    reached: Array,
    ratio: Array,
    fastest: Array | float,
    accepted: Array,
    switched: Array,
) -> StepSizeState:
    length = h * jnp.clip(0.9 * ratio**-0.2, 0.1, 8.0)
    is_held = jnp.minimum(length, step.control.max_step) * fastest > _WORTH_IMPLICIT
    # A step that was cut short for another reason says nothing against the longer one.
    keeps = (ratio <= 0.5) | (switched & ((ratio <= 1) | accepted))
    length = jnp.where(keeps, jnp.maximum(length, sizing.step), length)
    crossed = accepted & switched
    # Steps too short to change the state in its last digit can never flip the switch.
    missed = accepted & ~switched & (reached >= sizing.barrier)
    barrier = jnp.where(switched & (ratio <= 1), reached, sizing.barrier)
    return stop_gradient(
        sizing._replace(
            step=jnp.maximum(length, step.tick),
            held_back=jnp.where(
                is_held, sizing.held_back + 1, jnp.maximum(sizing.held_back - 1, 0)
            ),
            barrier=jnp.where(crossed | missed, np.inf, barrier),
            coarseness=jnp.where(
                missed & (sizing.coarseness < 1e8),
                4 * sizing.coarseness,
                jnp.where(crossed, 1.0, sizing.coarseness),
            ),
        )
    )


def is_stiff(step: StepEquations, sizing: StepSizeState, fastest: Array | float) -> Array:
    steps_left = (step.control.end - step.solver_state.t) * fastest / _FRACTION_OF_FASTEST
    fits = len(unknowns_read(step.equations)) <= MAX_IMPLICIT
    return (sizing.held_back >= _STIFF_AFTER) & (steps_left > _STIFF_WITH_STEPS_LEFT) & fits
