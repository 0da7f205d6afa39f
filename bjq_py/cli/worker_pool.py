"""``--jobs``: this process and a few others, which import the library while this one does."""

import ctypes
import platform
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from queue import PriorityQueue
from typing import Any

from joblib import effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

from bjq_py.cli.starting import import_quickly

# Workers start before the settings are read, so at first there is one for each default fold.
_USUAL_FOLDS = 5
# A worker whose parent was killed ends after this long.
_IDLE_SECONDS = 120
# From this many values on, the time goes on code that threads can share, and copies cost memory.
_LARGE = 1_000_000
_THIS_PROCESS = sys.maxsize


class WorkerPool:
    """Runs each task in whichever process is free. Without ``processes``, it uses threads."""

    def __init__(self, jobs: int | None, processes: bool) -> None:
        self.n_jobs = -1 if jobs is None else jobs
        self.size = effective_n_jobs(self.n_jobs) if self.n_jobs else 1
        self._workers: list[ProcessPoolExecutor] = []
        # The free workers' positions. This process has other work too, so it comes last.
        self._free: PriorityQueue[int] = PriorityQueue()
        self._free.put(_THIS_PROCESS)
        self._in_threads = not processes
        self._is_large = False
        self._grow(_USUAL_FOLDS)

    @property
    def n_processes(self) -> int:
        """The number of workers, with this process."""
        return len(self._workers) + 1

    def prepare(self, n_tasks: int, n_values: int) -> None:
        """Get ready for so many tasks at a time, on data of this size."""
        if n_values >= _LARGE:
            self.dismiss()
            self._is_large = True
        self._grow(n_tasks)

    def preload(self, *modules: str) -> None:
        """Have the workers import these modules, while this process does something else."""
        for worker in self._workers:
            worker.submit(_import, modules)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Wait for a free process, and for the result."""
        if self._is_large:
            _return_free_memory()
        if self._in_threads:
            return function(*arguments)
        position = self._free.get()
        try:
            if position == _THIS_PROCESS:
                return function(*arguments)
            return self._workers[position].submit(function, *arguments).result()
        finally:
            self._free.put(position)

    def dismiss(self) -> None:
        """End the other processes."""
        self._in_threads = True
        if not self._workers:
            return
        while self._workers:
            self._workers.pop().shutdown(kill_workers=True)
        # Were Python to exit while one of these frees its lock, loky would report a leak.
        for thread in threading.enumerate():
            if thread.name == "QueueFeederThread":
                thread.join(timeout=1)

    def _grow(self, n_tasks: int) -> None:
        while not self._in_threads and len(self._workers) + 1 < min(self.size, n_tasks):
            worker = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_start)
            self._workers.append(worker)
            # It gets no task until it has started, so a small analysis never waits for it.
            worker.submit(int).add_done_callback(partial(self._enlist, len(self._workers) - 1))

    def _enlist(self, position: int, started: Future[int]) -> None:
        if not started.cancelled() and started.exception() is None:
            self._free.put(position)


def _return_free_memory() -> None:
    """Linux's allocator keeps what one thread has freed, where no other thread can use it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _start() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _import(["bjq_py.analysis.analyze"])


def _import(modules: Sequence[str]) -> None:
    for module in modules:
        import_quickly(module)
