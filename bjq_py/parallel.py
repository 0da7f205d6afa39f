"""Run independent tasks through joblib, with the same results for any number of workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, partial
from multiprocessing.pool import ThreadPool
from numbers import Integral
from operator import call
from typing import Any, TypeVar

import joblib
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from bjq_py.checks.findings import Finding
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import collecting, give, warn_once_each
from bjq_py.progress import progress

_Result = TypeVar("_Result")
Place = Callable[..., Any]
_PLACE: ContextVar[Place | None] = ContextVar("place", default=None)
_SHARED_FITS: ContextVar[dict[str, Any] | None] = ContextVar("shared_fits", default=None)


class unlocked_property(cached_property[_Result]):
    """A cached property for slow work. Python 3.11's makes the threads of all instances queue."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """Called only while the instance has no value of its own."""
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


@contextmanager
def placed_by(place: Place | None) -> Iterator[None]:
    """Have threads hand each task to ``place(function, *arguments)``, which runs it."""
    token = _PLACE.set(place)
    try:
        yield
    finally:
        _PLACE.reset(token)


@contextmanager
def sharing_fits() -> Iterator[None]:
    """Let whatever is fitted inside reuse an earlier fit to the same data and settings."""
    token = _SHARED_FITS.set({})
    try:
        yield
    finally:
        _SHARED_FITS.reset(token)


def shared(fit: Callable[[], _Result], depends_on: Callable[[], Any]) -> _Result:
    """Call ``fit``, unless fits are being shared and one that ``depends_on`` the same was made."""
    fits = _SHARED_FITS.get()
    if fits is None:
        return fit()
    key = joblib.hash(depends_on())
    if key not in fits:
        fits[key] = fit()
    return fits[key]


def run_tasks(
    task: Callable[[Any], _Result], items: Sequence[Any], n_jobs: int | None, noun: str
) -> list[_Result]:
    """Call the task on each item, show progress on a terminal, and give each warning once."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {show(n_jobs)}.")
    # Tasks in threads restore the limit out of turn, so it is restored here as well.
    with _thread_pools().limit(limits=1):
        place = _PLACE.get()
        run = delayed(_run if place is None else partial(place, _run))
        backend = None if place is None else "threading"
        stream = Parallel(n_jobs, backend, return_as="generator")(run(task, i) for i in items)
        done = list(progress(stream, len(items), noun))
    warn_once_each([collected for _, collected in done], noun)
    return [result for result, _ in done]


@contextmanager
def meanwhile(task: Callable[[], _Result]) -> Iterator[Callable[[], _Result]]:
    """Give a function for the task's result. Where tasks are being placed, it starts at once."""
    place = _PLACE.get()
    if place is None:
        yield task
        return

    def wait() -> _Result:
        result, findings = pending.get()
        give(*findings)
        return result

    with _thread_pools().limit(limits=1), ThreadPool(1) as thread:
        pending = thread.apply_async(place, (_run, call, task))
        yield wait


def _run(task: Callable[[Any], _Result], item: Any) -> tuple[_Result, list[Finding]]:
    # BLAS rounds differently with other numbers of threads, and would oversubscribe the workers.
    with _thread_pools().limit(limits=1), collecting() as collected, placed_by(None):
        return task(item), collected


_thread_pools = cache(ThreadpoolController)
