"""Find out which regimes a user's function consults, and let others answer in their place.

A function such as ``lambda frame: regime.recommend(frame)`` hides a fitted regime. Judged on that
regime's own patients, it would look better than it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_SUBSTITUTE: ContextVar[Callable[[Any], Any] | None] = ContextVar("substitute", default=None)


@contextmanager
def intercepting(substitute: Callable[[Any], Any]) -> Iterator[None]:
    """Pass each regime that is consulted inside to ``substitute``, which says who answers."""
    token = _SUBSTITUTE.set(substitute)
    try:
        yield
    finally:
        _SUBSTITUTE.reset(token)


def answering_for(regime: Any) -> Any:
    """The regime itself, unless it is being intercepted."""
    substitute = _SUBSTITUTE.get()
    return regime if substitute is None else substitute(regime)
