"""The closed SIR's final size and duration, computed without any of jaxepi."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply


def final_size_law(per_pair, gamma, susceptible, infected):
    """Over 0, 1, ... cases, by following the jump chain one susceptible count at a time."""
    population = susceptible + infected
    law, entering = np.zeros(population + 1), np.zeros(population + 2)
    entering[infected] = 1
    for s in range(susceptible, -1, -1):
        infects = per_pair * s / (per_pair * s + gamma)
        visits = entering.copy()
        for i in range(population, 0, -1):
            visits[i - 1] += visits[i] * (1 - infects)
        law[population - s] = visits[0]
        entering = np.concatenate([[0, 0], visits[1:-1] * infects])
    return law


def duration_cdf(per_pair, gamma, susceptible, infected, until, points):
    """P(duration <= t) at `points` even steps up to `until`, from the forward equations."""
    size = susceptible + infected + 1
    s, i = np.divmod(np.arange(size * size), size)
    infection, recovery = per_pair * s * i * (s + i < size), gamma * i * 1.0
    generator = sparse.diags_array(
        [-infection - recovery, infection[size - 1 :], recovery[1:]], offsets=[0, size - 1, 1]
    )
    start = ((s == susceptible) & (i == infected)) * 1.0
    laws = expm_multiply(generator.tocsr(), start, 0, until, points + 1)
    return np.linspace(0, until, points + 1)[1:], laws[1:, i == 0].sum(1)
