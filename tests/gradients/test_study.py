"""`sensitivity` on executors and with checkpoints. The mean inflow by time 2 has derivative 2."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from support.laws import Z
from support.small_models import INFLOW
from support.studies import spy_on_chunks

import jaxepi as je


def derivative(rates=(3.0, 5.0), **options):
    options = {"of": "X", "wrt": "rate", "runs": 40_000, "seed": 3} | options
    return je.sensitivity(INFLOW, {"rate": je.Sweep(rates)}, {}, [0, 2], **options)


def assert_is_right(found):
    mean, stderr = (found.sel(time=2, stat=stat) for stat in ("mean", "stderr"))
    assert (abs(mean - 2) < Z * stderr).all() and (stderr < 0.03).all()


@pytest.mark.slow
def test_the_number_of_threads_changes_nothing():
    with ThreadPoolExecutor(5) as pool:
        found = derivative(executor=pool)
    assert_is_right(found)
    assert found.identical(derivative())


@pytest.mark.slow
def test_another_process_gives_the_same():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert derivative(executor=pool).identical(derivative())


def test_a_checkpoint_resumes_and_extends(tmp_path, monkeypatch):
    whole = derivative(checkpoint=tmp_path)
    assert je.open_checkpoint(tmp_path)["X"].equals(whole)
    for piece in sorted(tmp_path.glob("*.npz"))[::3]:
        piece.unlink()
    chunks = spy_on_chunks(monkeypatch)
    assert derivative(checkpoint=tmp_path, seed=None).identical(whole)
    assert 0 < sum(chunk.size for chunk in chunks) < 40_000

    chunks.clear()
    assert_is_right(derivative(checkpoint=tmp_path, runs=50_003))
    assert sum(chunk.size for chunk in chunks) == 2 * 10_003
    assert je.open_checkpoint(tmp_path).attrs["runs"] == 50_003
    with pytest.raises(je.ModelError, match="single run"):
        derivative(checkpoint=tmp_path, runs=50_004)
    with pytest.raises(je.ModelError, match="another study"):
        derivative(checkpoint=tmp_path, of="inflow")


def test_a_failure_keeps_the_finished_points():
    with pytest.raises(je.SimulationError, match=r"rate = 1000.*max_events = 100") as caught:
        derivative([3.0, 1000.0], max_events=100)
    assert caught.value.partial.attrs["runs"].tolist() == [40_000, 0]
    assert_is_right(caught.value.partial.sel(rate=3))
