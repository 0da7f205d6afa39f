"""Where a command's folds or replicates run."""

import argparse
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager


@contextmanager
def workers(options: argparse.Namespace, owns_process: bool) -> Iterator[None]:
    """Use a Dask scheduler if one is named, or else for an analysis the ``options.worker_pool``."""
    options.worker_pool = None
    if address := getattr(options, "scheduler", None):
        with _on_cluster(address):
            yield
    elif options.command in ("analyze", "evaluate"):
        from bjq_py.cli.worker_pool import WorkerPool

        options.worker_pool = worker_pool = WorkerPool(options.jobs, processes=owns_process)
        options.jobs = worker_pool.n_jobs
        try:
            yield
        finally:
            worker_pool.dismiss()
    else:
        yield


def is_lost_worker(error: Exception) -> bool:
    """Whether an error says that a worker died, here or on a Dask cluster."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


@contextmanager
def _on_cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs the extra 'dask': pip install 'dask[distributed]'"
        ) from error
    from joblib import parallel_config

    with Client(address) as client, parallel_config("dask", n_jobs=-1, client=client):
        yield
