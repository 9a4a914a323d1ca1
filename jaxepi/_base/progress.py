"""A progress bar for long work: in terminals and notebooks, never in logs."""

import sys
import warnings
from typing import Any

_SECONDS_BEFORE_SHOWING = 1.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(total: float | None, unit: str, progress: bool | None = None) -> Any:
    """A tqdm bar to use in a `with` block. `progress` forces it on or off."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns and draws a text bar, which serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        leave=False,
        delay=0 if progress else _SECONDS_BEFORE_SHOWING,
        disable=not (watched if progress is None else progress),
    )
