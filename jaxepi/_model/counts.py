"""Which numbers can be the count of a compartment."""

from typing import Any

# Counts are doubles, which hold whole numbers exactly to 9e15. This leaves room for their sums.
MAX_COUNT = 1e15


def is_count(value: Any, continuous: bool) -> Any:
    """Elementwise, for NumPy or JAX arrays. Rounding error around a whole number is forgiven."""
    if continuous:
        return (value >= -1e-9) & (value <= MAX_COUNT)
    is_whole = abs(value - value.round()) <= 1e-9 + 1e-15 * abs(value)
    return is_whole & (value > -0.5) & (value <= MAX_COUNT)
