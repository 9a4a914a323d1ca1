"""Closed forms from the classic papers. Each refuses input outside its range of validity."""

from jaxepi.theory._allen_burgin import (
    random_walk_extinction,
    sis_largest_step,
    sis_quasi_stationary,
)
from jaxepi.theory._kendall import (
    sir_curve,
    sir_shape,
    two_mode_means,
    two_mode_sample,
    two_mode_size,
)
from jaxepi.theory._kermack_mckendrick import (
    sech2_curve,
    sech2_infection_rate,
    sir_final_size,
    sir_peak,
    threshold_final_size,
)
from jaxepi.theory._nasell import (
    endemic_equilibrium,
    endemic_extinction_time,
    endemic_moments,
    endemic_ratios,
    transition_parameter,
)

__all__ = [
    "endemic_equilibrium",
    "endemic_extinction_time",
    "endemic_moments",
    "endemic_ratios",
    "random_walk_extinction",
    "sech2_curve",
    "sech2_infection_rate",
    "sir_curve",
    "sir_final_size",
    "sir_peak",
    "sir_shape",
    "sis_largest_step",
    "sis_quasi_stationary",
    "threshold_final_size",
    "transition_parameter",
    "two_mode_means",
    "two_mode_sample",
    "two_mode_size",
]
