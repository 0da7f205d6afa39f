"""The canonical order of rows, and sorts for the cases in which NumPy's are slow."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel, part_of_kernels
from bjq_py.survival.censored import Censored

# Sums that are equal on paper differ by rounding, and differently in each unit of time.
_DECIMALS = 10
# These affect only speed. Runs of this length are sorted by insertion, and then merged.
_RUN = 64
# With more bins than rows, few rows share one. The limit keeps the bins' counts in the cache.
_BINS_PER_ROW = 2
_MOST_BINS = 2**17


def canonical_order(X: Floats, times: Censored) -> Ints:
    """An order of the rows that depends only on their contents: by status, then time."""
    rounded = np.round(times.value / (abs(times.value).max() or 1.0), _DECIMALS)
    order = np.lexsort((rounded, times.status))
    ties_with_next = (np.diff(rounded[order]) == 0) & (np.diff(times.status[order]) == 0)
    if not ties_with_next.any():
        return order
    # Only the tied rows need their covariates compared.
    positions = np.flatnonzero(np.r_[ties_with_next, False] | np.r_[False, ties_with_next])
    rows = np.sort(order[positions])
    tied = times.take(rows)
    cluster = np.zeros_like(rows) if tied.cluster is None else tied.cluster
    keys: list[np.ndarray] = [tied.status, rounded[rows], X[rows], tied.weight, cluster, tied.value]
    order[positions] = rows[lexical_order(np.column_stack(keys))]
    return order


def lexical_order(table: Floats) -> Ints:
    """Sort rows by their first column, then their second, and so on, in one pass. It is stable."""
    # Adding 0 turns -0.0 into 0.0.
    bits = np.ascontiguousarray(table + 0.0).view(np.int64)
    # With the sign bit flipped, and all the bits of a negative number, floats sort as bytes do.
    flipped = bits ^ (bits >> 63 | np.iinfo(np.int64).min)
    row_bytes = flipped.astype(">i8").view(f"S{8 * table.shape[1]}")
    return np.argsort(row_bytes.ravel(), kind="stable")


@kernel
def sort_again(values: Floats, order: Ints) -> Floats:
    """Rearrange ``order`` so that it sorts the values upward, and give them in that order.

    The rows are dealt into narrow bins, which keep their former order. A merge sort that touches
    only what overlaps then has little left to do.
    """
    n = len(order)
    keys = np.empty(n)
    spare_keys = np.empty(n)
    spare_rows = _by_bin(values, order)
    one = np.uint64(1)  # Unsigned indices spare numba a check for negative ones.

    # Sort each run by insertion.
    for first in range(0, n, _RUN):
        for i in range(np.uint64(first), np.uint64(min(first + _RUN, n))):
            row = spare_rows[i]
            key = values[np.uint64(row)]
            place = np.uint64(i)
            while place > np.uint64(first) and keys[place - one] > key:
                keys[place] = keys[place - one]
                order[place] = order[place - one]
                place -= one
            keys[place] = key
            order[place] = row

    # Merge neighbouring runs, from where they start to overlap.
    width = _RUN
    while width < n:
        for middle in range(width, n, 2 * width):
            stop = np.uint64(min(middle + width, n))
            start = middle
            while start > middle - width and keys[start - 1] > keys[middle]:
                start -= 1
            for i in range(start, middle):
                spare_keys[i] = keys[i]
                spare_rows[i] = order[i]
            left = np.uint64(start)
            right = np.uint64(middle)
            place = np.uint64(start)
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
    """The rows by a counting sort into equal bins. It has no branch for the processor to guess."""
    n = len(order)
    low = np.inf
    high = -np.inf
    for i in range(n):
        low = values[i] if values[i] < low else low
        high = values[i] if values[i] > high else high
    n_bins = min(_BINS_PER_ROW * n, _MOST_BINS)
    scale = n_bins / (high - low)
    bins = np.empty(n, dtype=np.uint32)
    for i in range(n):
        position = (values[i] - low) * scale
        # NaN, from a range of 0 or of infinity, goes last.
        bins[i] = np.int32(position if position < n_bins else n_bins)

    # Count each bin's rows, and turn the counts into where each bin starts.
    starts = np.empty(n_bins + 1, dtype=np.uint32)
    for b in range(n_bins + 1):
        starts[b] = 0
    for i in range(n):
        starts[bins[i]] += 1
    passed = 0
    for b in range(n_bins + 1):
        count = starts[b]
        starts[b] = passed
        passed += count

    rows = np.empty(n, dtype=np.int64)
    for row in order:
        row_bin = bins[np.uint64(row)]
        rows[starts[row_bin]] = row
        starts[row_bin] += 1
    return rows
