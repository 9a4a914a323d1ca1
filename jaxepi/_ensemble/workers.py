"""Where chunks run."""

import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import jax

from jaxepi._ensemble.chunks import Chunk
from jaxepi._ensemble.study import Report, Study


class Stopped(Exception):
    """Unwinds a worker thread whose study has ended."""


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> list[Any]:
    """The device of each thread that this machine can keep busy."""
    devices = jax.local_devices()
    count = max(len(devices), _cores() if devices[0].platform == "cpu" else 1)
    return [devices[thread % len(devices)] for thread in range(count)]


class LocalWorkers:
    """A thread for each core or device. XLA runs a kernel's loop on one core, without the GIL."""

    def __init__(self, study: Study) -> None:
        devices = local_devices()
        self.count = len(devices)
        self.ended_in: dict[Chunk, int] = {}
        """How many runs have ended in each chunk that is under way."""
        self._study, self._stopped = study, threading.Event()
        self._free_devices: SimpleQueue[jax.Device] = SimpleQueue()  # type: ignore[valid-type]
        for device in devices:
            self._free_devices.put(device)
        self._pool = ThreadPoolExecutor(self.count, "jaxepi")

    def submit(self, chunk: Chunk) -> Future[Report]:
        return self._pool.submit(self._run, chunk)

    def close(self) -> None:
        self._stopped.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, chunk: Chunk) -> Report:
        def watch(ended: int) -> None:
            self.ended_in[chunk] = ended
            if self._stopped.is_set():
                raise Stopped

        device = self._free_devices.get()
        try:
            with jax.default_device(device):
                return self._study.run(chunk, self.count, watch)
        finally:
            self._free_devices.put(device)
            self.ended_in.pop(chunk, None)
