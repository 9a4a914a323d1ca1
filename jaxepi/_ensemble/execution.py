"""Running a study: hand out its chunks, and merge what comes back."""

import contextlib
import importlib
import itertools
import math
import time
from collections import deque
from concurrent.futures import wait
from typing import TYPE_CHECKING

from jaxepi._base.errors import SimulationError
from jaxepi._base.progress import progress_bar
from jaxepi._ensemble.chunks import Chunk, plan_chunks
from jaxepi._ensemble.run_table import RunTable
from jaxepi._ensemble.study import Failure, Study
from jaxepi._ensemble.summary import SummaryTable
from jaxepi._ensemble.workers import LocalWorkers
from jaxepi._simulation.runner import SECONDS_AFTER_A_FAILURE

if TYPE_CHECKING:
    import xarray as xr

_CHUNKS_PER_WORKER = 2
_POLL_SECONDS = 0.1


def execute(study: Study, progress: bool | None) -> "xr.Dataset":
    layout = study.layout
    table = SummaryTable(layout) if layout.call == "summarize" else RunTable(layout)
    everything = Chunk(range(layout.points), range(layout.runs))
    finished = failed = 0
    failures: list[Failure] = []
    give_up_at = math.inf
    with (
        contextlib.closing(LocalWorkers(study)) as workers,
        progress_bar(everything.size, "runs", progress) as bar,
    ):
        shape = study.batch_shape(workers.count)
        submissions = map(
            workers.submit, plan_chunks(everything, shape.points, shape.runs, workers.count)
        )
        in_flight = deque(itertools.islice(submissions, _CHUNKS_PER_WORKER * workers.count))
        # Loaded now, while the workers compile.
        importlib.import_module("xarray")
        # Merging in order makes the rounding the same every time.
        while in_flight and (in_flight[0].done() or time.perf_counter() < give_up_at):
            if wait([in_flight[0]], _POLL_SECONDS).done:
                report = in_flight.popleft().result()
                if time.perf_counter() < give_up_at:
                    in_flight.extend(itertools.islice(submissions, 1))
                for piece in report.pieces:
                    table.add(piece)
                finished, failed = finished + report.finished, failed + report.failed
                if report.first_failure:
                    failures.append(report.first_failure)
                    give_up_at = min(give_up_at, time.perf_counter() + SECONDS_AFTER_A_FAILURE)
            bar.update(max(finished + sum(workers.ended_in.copy().values()) - bar.n, 0))
    result = table.result()
    if failures:
        raise SimulationError(_failure_message(study, min(failures), failed, finished), result)
    assert result is not None
    return result


def _failure_message(study: Study, first: Failure, failed: int, finished: int) -> str:
    total, grid = study.layout.points * study.layout.runs, study.inputs.grid
    tally = f"{failed:,} of {total:,} runs failed"
    if failed + finished < total:
        tally = (
            f"{failed:,} of the {failed + finished:,} runs that ended failed; the rest were stopped"
        )
    where = f" at {grid.describe(first.point)}" if grid.dims else ""
    kept = f" The {finished:,} finished runs are in this error's .partial." if finished else ""
    return f"{tally}. In run {first.run}{where}, {first.reason}{kept}"
