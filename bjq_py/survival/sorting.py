"""Sorts for the cases in which NumPy's are slow."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel, part_of_kernels

_RUN, _BINS_PER_ROW, _MOST_BINS = 64, 2, 2**17


def lexical_order(table: Floats) -> Ints:
    """Sort rows by their first column, then their second, and so on, in one pass. It is stable."""
    bits = np.ascontiguousarray(table + 0.0).view(np.int64)
    # With these bits flipped, floats sort as their bytes do.
    text = (bits ^ (bits >> 63 | np.iinfo(np.int64).min)).astype(">i8")
    return np.argsort(text.view(f"S{8 * table.shape[1]}").ravel(), kind="stable")


@kernel
def sort_again(values: Floats, order: Ints) -> Floats:
    """Rearrange ``order`` so that it sorts the values upward, and give them in that order.

    The rows are dealt into narrow bins, which keep their former order. A merge sort that touches
    only what overlaps then has little left to do.
    """
    n = len(order)
    keys, spare_keys, spare_rows = np.empty(n), np.empty(n), _by_bin(values, order)
    one = np.uint64(1)  # Unsigned indices spare numba a check for negative ones.
    for first in range(0, n, _RUN):
        for i in range(np.uint64(first), np.uint64(min(first + _RUN, n))):
            row, place = spare_rows[i], np.uint64(i)
            key = values[np.uint64(row)]
            while place > np.uint64(first) and keys[place - one] > key:
                keys[place], order[place] = keys[place - one], order[place - one]
                place -= one
            keys[place], order[place] = key, row
    width = _RUN
    while width < n:
        for middle in range(width, n, 2 * width):
            start, stop = middle, np.uint64(min(middle + width, n))
            while start > middle - width and keys[start - 1] > keys[middle]:
                start -= 1
            for i in range(start, middle):
                spare_keys[i], spare_rows[i] = keys[i], order[i]
            left, right, place = np.uint64(start), np.uint64(middle), np.uint64(start)
            while place < right:
                other = min(right, stop - one)
                from_right = (right < stop) & (keys[other] < spare_keys[left])
                keys[place] = keys[other] if from_right else spare_keys[left]
                order[place] = order[other] if from_right else spare_rows[left]
                right += np.uint64(from_right)
                left += one - np.uint64(from_right)
                place += one
        width *= 2
    return keys


@part_of_kernels
def _by_bin(values: Floats, order: Ints) -> Ints:
    """A counting sort, which has no branch for the processor to guess."""
    n, low, high = len(order), np.inf, -np.inf
    for i in range(n):
        low, high = values[i] if values[i] < low else low, values[i] if values[i] > high else high
    n_bins = min(_BINS_PER_ROW * n, _MOST_BINS)
    bins, starts = np.empty(n, dtype=np.uint32), np.empty(n_bins + 1, dtype=np.uint32)
    scale, rows, passed = n_bins / (high - low), np.empty(n, dtype=np.int64), 0
    for b in range(n_bins + 1):
        starts[b] = 0
    for i in range(n):
        position = (values[i] - low) * scale
        # NaN, from a range of 0 or of infinity, goes last.
        bins[i] = np.int32(position if position < n_bins else n_bins)
    for i in range(n):
        starts[bins[i]] += 1
    for b in range(n_bins + 1):
        starts[b], passed = passed, passed + starts[b]
    for row in order:
        own = bins[np.uint64(row)]
        rows[starts[own]] = row
        starts[own] += 1
    return rows
