"""A rough search for a tree's best split, which leaves few covariates to be tried exactly.

Residuals are rounded to whole units. A bin holds their sum in its upper 32 bits and its count of
rows in the lower, so that one addition updates both.
"""

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.kernels import kernel, part_of_kernels

# A subsample's absolute residuals add up to this many units, so that any sum fits in 32 bits.
UNITS = 2.0**30
NO_SPLIT = -1.0
# The highest bit of a ranked row, whose number must be below this.
TIED = 2**15
# Rows that land in the same few bins wait for each other, so such bins are summed under masks.
_FEW_BINS = 4


def lay_out(bins: Ints, first_bin: Ints) -> tuple[Ints, Ints]:
    """Arrange by row the bins of covariates that have many, and masks for the others' cuts."""
    has_few = np.diff(first_bin) <= _FEW_BINS
    owner = np.repeat(np.arange(len(has_few)), np.diff(first_bin))
    cuts = np.flatnonzero(has_few[owner[:-1]] & (owner[:-1] == owner[1:]))
    masks = -(bins.T[owner[cuts]] <= cuts[:, None]).astype(np.int8)
    return np.ascontiguousarray(bins.T[~has_few]), np.ascontiguousarray(masks)


@part_of_kernels
def slack(n_rows: int) -> float:
    """How far apart rounding, of residuals and in single precision, can put two equal merits."""
    return 4.0 * (n_rows + 512)


@part_of_kernels
def count_below(
    bins: Ints, masks: Ints, first_bin: Ints, rows: Ints, entry: Ints, spare: Ints, below: Ints
) -> None:
    """Sum the rows' entries, up to each bin of each covariate."""
    total = 0
    cut = 0
    for b in range(len(below)):
        below[b] = 0
    for i in range(len(spare)):
        spare[i] = 0
    for row in rows:
        spare[row] = entry[row]
        total += entry[row]
    # Here and below, two at a time halves the loop's own work.
    half = len(rows) // 2
    for column in range(len(bins)):
        for i in range(half):
            row = rows[i]
            other = rows[half + i]
            below[bins[column, row]] += entry[row]
            below[bins[column, other]] += entry[other]
        if len(rows) % 2:
            below[bins[column, rows[-1]]] += entry[rows[-1]]
    for j in range(len(first_bin) - 1):
        first = first_bin[j]
        last = first_bin[j + 1] - 1
        before = 0
        if last - first < _FEW_BINS:
            for b in range(first, last):
                masked = 0
                for i in range(len(spare)):
                    masked += spare[i] & masks[cut, i]
                below[b] = masked - before
                before = masked
                cut += 1
            below[last] = total - before
        # One running sum then starts again at each covariate.
        below[first] -= total * (j > 0)
    running = 0
    for pair in range(len(below) // 2):
        running += below[2 * pair]
        below[2 * pair] = running
        running += below[2 * pair + 1]
        below[2 * pair + 1] = running
    below[-1] = total


@kernel
def rank_subsamples(columns: Floats, order: Ints, has_ties: Bools, drawn: Ints, size: int) -> Ints:
    """Each subsample's rows, by tree, rank and covariate. ``order[j]`` sorts covariate j.

    A row that ties with the next allows no cut after it, and has ``TIED`` added.
    """
    n_covariates, n_rows = order.shape
    # One rank more takes the rows that follow the subsample's last.
    ranked = np.empty((len(drawn), size + 1, n_covariates), dtype=np.uint16)
    is_drawn = np.empty(n_rows, dtype=np.uint64)
    for tree in range(len(drawn)):
        for row in range(n_rows):
            is_drawn[row] = (drawn[tree, row // 8] >> (row % 8)) & 1
        for j in range(n_covariates):
            rows = ranked[tree, :, j]
            count = np.uint64(0)
            for row in order[j]:
                rows[count] = row
                count += is_drawn[row]
            if has_ties[j]:
                for rank in range(size - 1):
                    rows[rank] += TIED * (columns[j, rows[rank]] == columns[j, rows[rank + 1]])
    return ranked


@part_of_kernels
def screen_by_rank(ranked: Ints, entry: Ints, rows: Ints, min_leaf: int, merits: Floats) -> None:
    """The merits of ``screen`` for a whole subsample, from one tree's ``rank_subsamples``.

    At one rank every covariate has as many rows on its left, so they are all taken in step.
    """
    total = 0
    for row in rows:
        total += entry[row] >> 32
    size = np.float32(len(rows))
    mean = np.float32(total) / size
    left = np.zeros(len(merits), dtype=np.int32)
    best = np.full(len(merits), NO_SPLIT, dtype=np.float32)
    for rank in range(len(rows) - min_leaf):
        for j in range(len(left)):
            left[j] += entry[ranked[rank, j] & (TIED - 1)] >> 32
        if rank + 1 < min_leaf:
            continue
        n_left = np.float32(rank + 1)
        expected = mean * n_left
        scale = size / (n_left * (size - n_left))
        for j in range(len(left)):
            excess = np.float32(left[j]) - expected
            gain = excess * excess * scale
            best[j] = gain if (ranked[rank, j] < TIED) & (gain > best[j]) else best[j]
    for j in range(len(merits)):
        merits[j] = np.sqrt(best[j]) if best[j] >= 0 else NO_SPLIT


@part_of_kernels
def screen(below: Ints, first_bin: Ints, min_leaf: int, scratch: Floats, merits: Floats) -> None:
    """Each covariate's merit, which is the root of its best gain in those units, or NO_SPLIT."""
    halves = below.view(np.int32)  # Every processor that numba serves has the lower half first.
    total = np.float32(halves[-1])
    size = np.float32(halves[-2])
    mean = total / size
    least = np.float32(min_leaf)
    none = np.float32(NO_SPLIT)
    for b in range(len(scratch)):
        left = np.float32(halves[2 * b + 1])
        n_left = np.float32(halves[2 * b])
        excess = left - mean * n_left
        n_right = size - n_left
        gain = excess * excess / (n_left * n_right)
        scratch[b] = gain if (n_left >= least) & (n_right >= least) else none
    # Floats that are not negative sort as their bits do, and a maximum of integers is faster.
    bits = scratch.view(np.int32)
    for j in range(len(merits)):
        best = np.int32(-1)
        for b in range(np.uint64(first_bin[j]), np.uint64(first_bin[j + 1])):
            best = max(best, bits[b])
        merits[j] = np.sqrt(np.int32(best).view(np.float32) * size) if best >= 0 else NO_SPLIT
