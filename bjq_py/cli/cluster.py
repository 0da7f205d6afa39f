"""``--scheduler``."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send the folds or the replicates to the workers of a Dask scheduler, if one is named."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs the extra 'dask': pip install 'dask[distributed]'"
        ) from error
    from joblib import parallel_config

    with Client(address) as client, parallel_config("dask", n_jobs=-1, client=client):
        yield
