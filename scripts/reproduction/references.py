"""Answers by methods that share nothing with the package, for values that print gets wrong."""

from fractions import Fraction
from math import comb


def mean_secondary_cases(susceptibles: int, threshold: Fraction) -> float:
    """For closed SIR from one infective, by Whittle's triangular equations in exact fractions."""
    law: list[Fraction] = []
    for j in range(susceptibles + 1):
        escape = threshold / (threshold + susceptibles - j)
        earlier = sum(comb(susceptibles - w, j - w) * law[w] / escape ** (w + 1) for w in range(j))
        law.append((comb(susceptibles, j) - earlier) * escape ** (j + 1))
    return float(sum(w * chance for w, chance in enumerate(law)))
