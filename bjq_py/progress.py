"""Progress and the time left, on a terminal only."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

_Item = TypeVar("_Item")
# Work that ends sooner shows no bar.
_SECONDS_BEFORE_PROGRESS = 2.0
# The clock shows whole seconds, and at this pace it skips none.
_SECONDS_BETWEEN_UPDATES = 0.5


def progress(items: Iterable[_Item], total: int, noun: str) -> Iterator[_Item]:
    """Count the items as they are done."""
    layout = f"{{bar:20}} {{n}} of {{total}} {noun}s, {{elapsed}} so far, about {{remaining}} left"
    with _bar(total, layout) as bar:
        for item in items:
            yield item
            bar.update()


@contextmanager
def _bar(total: int, layout: str) -> Iterator[Any]:
    from tqdm import tqdm

    options = {"leave": False, "disable": None, "miniters": 0, "smoothing": 0}
    bar = tqdm(total=total, bar_format=layout, delay=_SECONDS_BEFORE_PROGRESS, **options)
    done = threading.Event()

    def tick() -> None:
        # One item may take minutes, and the clock should move meanwhile.
        while not done.wait(_SECONDS_BETWEEN_UPDATES):
            bar.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    if not bar.disable:
        ticker.start()
    try:
        yield bar
    finally:
        done.set()
        if ticker.is_alive():
            ticker.join()
        bar.close()
