"""What a user should know about the end of a fit, as the sentences of `Fit.notes`."""

from collections.abc import Sequence

import numpy as np

from jaxepi._fitting.objective import Objective, Optimum, listed

# More estimates at their bounds than this share one note.
_MOST_NOTED = 3


def findings(objective: Objective, optimum: Optimum, starts: Sequence[float]) -> list[str]:
    transforms, notes = objective.transforms, []
    if optimum.trouble:
        notes.append(f"The fit has not converged: {optimum.trouble}.")
    pinned = np.flatnonzero(optimum.pinned)
    if len(pinned) > _MOST_NOTED:
        notes.append(
            f"{listed([transforms.labels[index] for index in pinned])} have run to their "
            "bounds, where they have no standard errors. Their profiles give intervals."
        )
    for index in pinned if len(pinned) <= _MOST_NOTED else ():
        bound = (transforms.high if optimum.pinned[index] > 0 else transforms.low)[index]
        notes.append(
            f"{transforms.labels[index]} has run to its bound of {bound:g}, where it has no "
            "standard error. Its profile gives an interval."
        )
    labels = [transforms.labels[index] for index in np.flatnonzero(optimum.curvature.flat)]
    if labels and "too noisy" not in optimum.trouble:
        remedy = "narrower priors" if objective.priors else "priors"
        notes.append(
            f"The likelihood has a flat ridge: the data do not determine {listed(labels)}. "
            f"Put {'one of them' if len(labels) > 1 else 'it'} in fixed, or give {remedy}."
        )
    if priors := objective.priors:
        notes.append(
            f"With priors on {listed(priors.names)}, the errors and intervals come from the "
            f"log-posterior, which is {optimum.value:.6g} here. The log-likelihood leaves the "
            "priors out."
        )
    if len(starts) > 1:
        slack = 0.01 + 6 * optimum.value_error
        agreeing = sum(value > optimum.value - slack for value in starts)
        notes.append(f"{agreeing} of {len(starts)} starts reached this maximum.")
    return notes
