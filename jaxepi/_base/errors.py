"""The package's errors, and the wording that they share."""

import difflib
from collections.abc import Iterable
from typing import Any


class ModelError(ValueError):
    """A model or an input is wrong. The message names the culprit and the remedy."""


class SimulationError(RuntimeError):
    """A computation failed after it had started.

    Attributes:
        partial: The result for the runs that finished, or None where there is none.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


def suggestion(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, and lists the others."""
    names = list(valid)
    if not names:
        return "There are none."
    by_lower_case = {known.lower(): known for known in names}
    typed = str(name).lower()
    nearest = [known for known in by_lower_case if sorted(known) == sorted(typed)]
    nearest = nearest or difflib.get_close_matches(typed, by_lower_case, n=1, cutoff=0.5)
    # Compartments are often initials, which no spelling distance finds.
    nearest = nearest or [known for known in by_lower_case if typed.startswith(known)]
    listing = f"Valid names: {', '.join(names)}."
    return f"Did you mean {by_lower_case[nearest[0]]!r}? {listing}" if nearest else listing
