"""The tables are checked by the published likelihoods that they give, computed here with SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from jaxepi import datasets


def sir_transition_probability(start, end, span, beta, gamma):
    infections = start.S - end.S
    removals = infections + start.I - end.I
    a, b = np.indices((infections + 1, removals + 1)).reshape(2, -1)
    infective = np.maximum(start.I + a - b, 0)
    infect, remove = beta * (start.S - a) * infective, gamma * infective
    flows = sparse.diags(
        [-infect - remove, (remove * (b < removals))[:-1], infect[: -(removals + 1)]],
        [0, -1, -(removals + 1)],
    )
    return expm_multiply(span * flows.tocsr(), 1.0 * (a + b == 0))[-1]


def test_eyam_gives_the_known_log_likelihood():
    rows = list(datasets.eyam().itertuples())
    steps = [
        sir_transition_probability(start, end, end.time - start.time, 0.0196017, 3.203835)
        for start, end in pairwise(rows)
    ]
    assert np.log(steps).sum() == pytest.approx(-40.517992, abs=1e-6)


def test_providence_gives_the_known_log_likelihood():
    table, beta = datasets.providence(), 3.132654
    one = 1 / (2 * beta + 1)
    two = (1 - one) / (beta + 1) ** 2
    law = np.array([np.nan, one, two, 1 - one - two])
    assert table[["S", "I"]].drop_duplicates().to_numpy().tolist() == [[2, 1]]
    assert table.weight @ np.log(law[table.cases]) == pytest.approx(-199.389089, abs=1e-6)


def test_boarding_school_has_the_published_bed_days_and_peak():
    table = datasets.boarding_school()
    assert table.time.tolist() == list(range(1, 15))
    assert table.in_bed.sum() == 1540
    assert table.time[table.in_bed.idxmax()] == 6


@pytest.mark.parametrize("load", [datasets.eyam, datasets.boarding_school, datasets.providence])
def test_each_call_gives_a_fresh_table_with_its_credit(load):
    first = load()
    first.iloc[0, 0] = -1
    assert load().iloc[0, 0] >= 0
    assert load().attrs["credit"] in load.__doc__
