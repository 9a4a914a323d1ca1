"""What happens at the instant when a switch flips, or a rate drains its source.

That instant depends on the parameters, so it gets derivatives of its own, by Newton's method on the
switch's margin. The covariance crosses it by the saltation matrix. Afterwards the path may slide:
see `sliding.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxepi._meanfield import sliding
from jaxepi._meanfield.equations import SMALLEST, Moments, Sliding, with_derivatives_of
from jaxepi._meanfield.solver_state import rate_time
from jaxepi._meanfield.step_equations import StepEquations
from jaxepi._tracing.switches import Switches


def unless_bounced(
    step: StepEquations, t: Array, y: Array, euler: Array, before: Switches
) -> tuple[Array, Array]:
    """The end of the step and the switches that it throws.

    A stage beyond a threshold can throw the step back, so that it ends no nearer than it began.
    Euler's step then stands in for it. That throws the switch, so only the shortest is taken.
    """
    after = jax.vmap(step.switches, (None, 0))(t, jnp.stack([y, euler]))
    flipped, by_euler = after.sides != before.sides[None]
    no_nearer = jnp.abs(after.margins[0]) >= jnp.abs(before.margins) / 2
    bounced = (by_euler & no_nearer).any() & ~flipped.any()
    return jnp.where(bounced, euler, y), jnp.where(bounced, by_euler, flipped)


def slide(step: StepEquations, t: Array, y: Array, mode: Sliding) -> tuple[Array, Sliding]:
    """What holds the path at the end of the step, and the moments put exactly there."""
    equations, moments = step.equations, step.unravel(y)
    start, t = (rate_time(equations, step.solver_state, s) for s in (step.solver_state.t, t))
    if step.traits.surfaces:
        ends = (step.solver_state.moments.mean, start), (moments.mean, t)
        mode = sliding.surfaces_after(equations, mode, *ends, step.params)
    return ravel_pytree(sliding.projected(equations, mode, moments, step.params, t))[0], mode


def across(
    step: StepEquations, t: Array, y: Array, flipped: Array, closing: Array
) -> tuple[Array, Array]:
    """Give the instant of a switch its derivatives. The time and the mean keep their values."""
    index, start = jnp.argmax(flipped), step.solver_state.t
    speed = closing[index]
    speed = jnp.where(jnp.isfinite(speed) & (jnp.abs(speed) > SMALLEST), speed, np.inf)
    slope = step.field(start, step.y)

    def shift(delay: Array) -> Array:
        return delay * step.field(start + delay / 2, step.y + delay / 2 * slope)

    def refine(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        delay, moved = guess
        margin = step.margins(start + delay, step.y + moved)[index]
        margin = jnp.where(jnp.isfinite(margin), margin, 0.0)
        delay -= (margin - stop_gradient(margin)) / stop_gradient(speed)
        return delay, shift(delay)

    # Each turn makes one more order of derivative right, up to the second.
    delay, moved = jax.lax.fori_loop(0, 2, refine, (jnp.zeros(()), jnp.zeros_like(y)))
    t, moments = (
        with_derivatives_of(t, start + delay),
        step.unravel(with_derivatives_of(y, step.y + moved)),
    )
    if moments.covariance is not None:
        moments = _after_saltation(step, t, moments, start + delay, step.y + moved, index)
    return t, ravel_pytree(moments)[0]


def _after_saltation(
    step: StepEquations, t: Array, moments: Moments, t_before: Array, y_before: Array, index: Array
) -> Moments:
    """Paths that reach a threshold early or late spend that time at the other rates."""
    equations, (mean, covariance) = step.equations, moments
    assert covariance is not None
    mean_before = y_before[: equations.size]
    after, before = (
        equations.drift(m, step.params, rate_time(equations, step.solver_state, s), step.sliding)
        for s, m in ((t, mean), (t_before, mean_before))
    )
    by_time, normal = jax.jacfwd(lambda s, m: step.margins(s, m)[index], (0, 1))(
        t_before, mean_before
    )
    speed = by_time + normal @ before
    speed = jnp.where(jnp.abs(speed) > SMALLEST, speed, np.inf)
    saltation = jnp.eye(equations.size) + jnp.outer(after - before, normal / speed)
    return Moments(mean, saltation @ covariance @ saltation.T)
