"""Checks of samples against whole laws, at a false-alarm rate so low that any seed passes."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-9
Z = stats.norm.isf(FALSE_ALARM / 2)
_FEWEST_EXPECTED = 200


def law_p_value(sample, pmf):
    """Pearson's test of whole numbers against `pmf`, which covers 0, 1, ... and may omit a tail."""
    sample, pmf = np.asarray(sample).ravel(), np.asarray(pmf, float)
    assert (sample == np.round(sample)).all() and (sample >= 0).all()
    observed = np.bincount(np.minimum(sample, len(pmf)).astype(int), minlength=len(pmf) + 1)
    expected = np.append(pmf, max(1 - pmf.sum(), 0)) * len(sample)
    if (observed[expected < FALSE_ALARM / len(expected)] > 0).any():
        return 0.0
    # The chi-squared tail holds this far out only for well-filled cells, so neighbours are pooled.
    edges, filled = [0], 0.0
    for index, count in enumerate(expected):
        filled += count
        if filled >= _FEWEST_EXPECTED and expected[index + 1 :].sum() >= _FEWEST_EXPECTED:
            edges, filled = [*edges, index + 1], 0.0
    assert len(edges) > 1, "too few runs to test this law"
    observed, expected = np.add.reduceat(observed, edges), np.add.reduceat(expected, edges)
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(edges) - 1)


def assert_law(sample, pmf):
    assert law_p_value(sample, pmf) > FALSE_ALARM


def assert_cdf(sample, points, cdf):
    """A real sample against its distribution function, known at increasing `points`."""
    cells = np.searchsorted(points, np.asarray(sample).ravel())
    assert_law(cells, np.diff(cdf, prepend=0))


def assert_mean(sample, mean):
    sample = np.asarray(sample, float).ravel()
    assert abs(sample.mean() - mean) <= Z * sample.std() / np.sqrt(len(sample))


def assert_same_law(first, second):
    """Two samples of any numbers, by Kolmogorov and Smirnov's test."""
    first, second = np.asarray(first).ravel(), np.asarray(second).ravel()
    assert stats.ks_2samp(first, second, method="asymp").pvalue > FALSE_ALARM
