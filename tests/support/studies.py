"""One swept study of many chunks, which the tests of workers and checkpoints all compile."""

import functools

import numpy as np

import jaxepi as je
from jaxepi._ensemble.study import Study

RUNS, SEED = 70_000, 11
ARGUMENTS = {
    "model": je.models.sir(),
    "params": {"beta": je.Sweep([1, 2, 3]), "gamma": 1, "N": 20},
    "initial": {"S": 19, "I": 1},
    "times": [1, 2, 4],
    "runs": RUNS,
    "seed": SEED,
}


def summarize(**changes):
    return je.summarize(**ARGUMENTS | changes)


@functools.cache
def plain(runs=RUNS):
    return summarize(runs=runs)


def assert_same_summary(found, expected):
    """Counts exactly; means and deviations to 1e-12."""
    assert found.attrs == expected.attrs
    moments = ["mean", "sd", "mean_alive", "sd_alive"]
    assert found.drop_sel(stat=moments).identical(expected.drop_sel(stat=moments))
    for name in expected.data_vars:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12)


def spy_on_chunks(monkeypatch):
    """A list that gathers the chunks which this process computes."""
    chunks, run = [], Study.run

    def noted(self, chunk, *others):
        chunks.append(chunk)
        return run(self, chunk, *others)

    monkeypatch.setattr(Study, "run", noted)
    return chunks
