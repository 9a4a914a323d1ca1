"""Pictures that several papers share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm


def draw_means(ax: Any, exact: xr.Dataset, ode: xr.Dataset, *, alive: bool = True) -> None:
    ax.plot(ode.time, ode["I"], "k", label="deterministic")
    ax.plot(exact.time, exact["I"].sel(stat="mean"), "C0--", label="mean")
    if alive:
        given = exact["I"].sel(stat="mean_alive")
        ax.plot(exact.time, given, "C1-.", label="mean given non-extinction")


def draw_law(ax: Any, exact: xr.Dataset, name: str = "I") -> None:
    """A count's law over time, on a logarithmic scale that shows both of its modes."""
    law = exact[f"{name}_pmf"].transpose(f"{name}_count", "time")
    faintest = 1e-4
    shown = np.ma.masked_less(law.values, faintest)
    counts = law[f"{name}_count"].values
    mesh = ax.pcolormesh(law.time, counts, shown, norm=LogNorm(faintest, 1), cmap="viridis_r")
    top = counts[(law.values >= faintest).any(axis=1)].max()
    ax.set(xlabel="time", ylabel=name, ylim=(-0.03 * top - 0.5, 1.05 * top))
    ax.figure.colorbar(mesh, ax=ax, label="probability")
