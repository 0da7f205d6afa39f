"""How the benchmarks take a time."""

import time
from statistics import median


def seconds(call, repeats=5, warm_up=True) -> float:
    """The median over some calls, after one that is not counted."""
    times = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return median(times[warm_up:])


def in_turns(calls, turns=5) -> list[float]:
    """Each call's median. They take turns, so that a busy spell slows all of them."""
    times = [[seconds(call, 1, warm_up=False) for call in calls] for _ in range(turns)]
    return [median(each) for each in zip(*times, strict=True)]


def compared(ours: float, theirs: float) -> dict:
    return {"ours": ours, "theirs": theirs, "ratio": theirs / ours}
