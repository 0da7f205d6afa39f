"""The compiled loops of tree boosting.

A tree is a list of splits in the order they were made. Split s divides the leaf ``parent[s]``:
rows whose ``feature[s]`` is below ``threshold[s]`` go to node 2s + 1, the others to node 2s + 2.
The root is node 0, and a split that was not made has the parent -1.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.boosting.blockwise import TIE
from bjq_py.kernels import kernel

# A bin's sum of residuals is the real part and its row count the imaginary part, so that one
# instruction updates both.
Histogram = NDArray[np.complex128]

# Every tree passes over this many rows in turn, while they are in the processor's cache.
_ROWS_IN_CACHE = 2048
# A node's totals: its weighted sum of residuals, its weight, and its number of rows.
_SUM = 0
_WEIGHT = 1
_COUNT = 2


@kernel
def draw_rows(uniforms: Floats, size: int) -> Bools:
    """For each tree, pick ``size`` rows by selection sampling, from a uniform number per row."""
    n = uniforms.shape[1]
    drawn = np.empty(uniforms.shape, dtype=np.bool_)
    for tree in range(len(uniforms)):
        wanted = size
        for i in range(n):
            taken = uniforms[tree, i] * (n - i) < wanted
            drawn[tree, i] = taken
            wanted -= taken
    return drawn


@kernel
def add_trees(
    columns: Floats, parent: Ints, feature: Ints, threshold: Floats, value: Floats, total: Floats
) -> None:
    """Add every tree's leaf values to ``total``. ``columns`` is X transposed."""
    for first in range(0, len(total), _ROWS_IN_CACHE):
        part = total[first : first + _ROWS_IN_CACHE]
        leaf = np.empty(len(part), dtype=np.uint32)
        for tree in range(len(parent)):
            leaf[:] = 0
            for split in range(parent.shape[1]):
                if parent[tree, split] >= 0:
                    column = columns[feature[tree, split], first : first + _ROWS_IN_CACHE]
                    divide(
                        leaf,
                        parent=parent[tree, split],
                        split=split,
                        column=column,
                        threshold=threshold[tree, split],
                    )
            for i in range(len(part)):
                part[i] += value[tree, leaf[i]]


@kernel
def errors_by_tree(
    columns: Floats,
    parent: Ints,
    feature: Ints,
    threshold: Floats,
    value: Floats,
    total: Floats,
    y: Floats,
) -> Floats:
    """Add the trees to ``total`` one by one, and give the mean squared residual after each."""
    errors = np.zeros(len(parent))
    for tree in range(len(parent)):
        one = slice(tree, tree + 1)
        add_trees(
            columns,
            parent=parent[one],
            feature=feature[one],
            threshold=threshold[one],
            value=value[one],
            total=total,
        )
        for i in range(len(y)):
            errors[tree] += (y[i] - total[i]) ** 2 / len(y)
    return errors


@kernel
def boost_trees(
    columns: Floats,
    bins: Ints,
    first_bin: Ints,
    low: Floats,
    high: Floats,
    weight: Floats,
    drawn: Ints,
    n_splits: int,
    min_leaf: int,
    rate: float,
    y: Floats,
    fitted: Floats,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Grow one tree per row of ``drawn``, best split first, and add each to ``fitted``.

    ``columns`` is X transposed. ``bins`` has X's shape and numbers the bins across covariates:
    covariate j has ``first_bin[j]`` up to ``first_bin[j + 1]``, in increasing order, and a bin's
    values run from ``low`` to ``high``. ``drawn`` has one bit per row, lowest bit first.
    Returns the trees' parents, features, thresholds and node values, and each covariate's gain.
    """
    n = len(y)
    n_trees = len(drawn)
    n_nodes = 2 * n_splits + 1
    is_weighted = (weight != 1).any()
    parent = np.full((n_trees, n_splits), -1)
    feature = np.zeros_like(parent)
    threshold = np.zeros((n_trees, n_splits))
    value = np.zeros((n_trees, n_nodes))
    importances = np.zeros(len(columns))

    # Each leaf that may still be split owns a slot of the histograms.
    histograms = np.empty((n_splits, len(low)), dtype=np.complex128)
    masses = np.empty((n_splits, len(low) if is_weighted else 0))
    # By node: its slot, its best split, and the totals of itself and of that split's left side.
    slot = np.zeros(n_nodes, dtype=np.int64)
    gain = np.zeros(n_nodes)
    best_feature = np.zeros(n_nodes, dtype=np.int64)
    best_threshold = np.zeros(n_nodes)
    totals = np.zeros((n_nodes, 3))
    to_left = np.zeros((n_nodes, 3))
    # By row.
    leaf = np.empty(n, dtype=np.uint32)
    residual = np.empty(n)
    # Room for the rows of a subsample and of one node.
    sample_buffer = np.empty(n + 1, dtype=np.uint32)
    node_buffer = np.empty(n + 1, dtype=np.uint32)

    for tree in range(n_trees):
        n_sampled = unpack(drawn[tree], n, sample_buffer)
        sample = sample_buffer[:n_sampled]
        total = 0.0
        total_weight = 0.0
        for row in sample:
            row_weight = weight[row] if is_weighted else 1.0
            residual[row] = row_weight * (y[row] - fitted[row])
            total += residual[row]
            total_weight += row_weight
        totals[0, _SUM] = total
        totals[0, _WEIGHT] = total_weight
        totals[0, _COUNT] = n_sampled
        slot[0] = 0
        value[tree, 0] = rate * total / total_weight
        for i in range(n):
            leaf[i] = 0
        fill(histograms[0], masses[0], bins=bins, rows=sample, residual=residual, weight=weight)

        for split in range(n_splits):
            left = 2 * split + 1
            right = 2 * split + 2
            # Only the newest leaves have no best split yet.
            for node in range(max(left - 2, 0), left):
                gain[node], best_feature[node], best_threshold[node] = best_split(
                    histograms[slot[node]],
                    masses=masses[slot[node]],
                    first_bin=first_bin,
                    low=low,
                    high=high,
                    min_leaf=min_leaf,
                    to_left=to_left[node],
                )
            chosen = 0
            for node in range(left):
                chosen = node if gain[node] > gain[chosen] else chosen
            if gain[chosen] <= 0:
                break

            j = best_feature[chosen]
            parent[tree, split] = chosen
            feature[tree, split] = j
            threshold[tree, split] = best_threshold[chosen]
            importances[j] += gain[chosen]
            gain[chosen] = 0.0
            value[tree, chosen] = 0.0
            for part in (_SUM, _WEIGHT, _COUNT):
                totals[left, part] = to_left[chosen, part]
                totals[right, part] = totals[chosen, part] - to_left[chosen, part]
            for node in (left, right):
                value[tree, node] = rate * totals[node, _SUM] / totals[node, _WEIGHT]
            divide(leaf, chosen, split, column=columns[j], threshold=best_threshold[chosen])
            if split + 1 == n_splits:
                break

            # Only the smaller child is counted. The larger is what remains of the parent.
            left_is_smaller = totals[left, _COUNT] <= totals[right, _COUNT]
            small = left if left_is_smaller else right
            large = right if left_is_smaller else left
            new_slot = split + 1
            slot[small] = new_slot
            slot[large] = slot[chosen]
            n_small = select(sample, leaf, node=small, rows=node_buffer)
            fill(
                histograms[new_slot],
                masses[new_slot],
                bins=bins,
                rows=node_buffer[:n_small],
                residual=residual,
                weight=weight,
            )
            for b in range(histograms.shape[1]):
                histograms[slot[large], b] -= histograms[new_slot, b]
            for b in range(masses.shape[1]):
                masses[slot[large], b] -= masses[new_slot, b]

        for i in range(n):
            fitted[i] += value[tree, leaf[i]]
    return parent, feature, threshold, value, importances


@kernel
def unpack(bits: Ints, n: int, rows: Ints) -> int:
    """Put the rows whose bit is set at the front of ``rows``, and count them."""
    count = np.uint64(0)
    for byte in range((n + 7) // 8):
        flags = np.uint64(bits[byte])
        for bit in range(8):
            rows[count] = 8 * byte + bit
            count += (flags >> np.uint64(bit)) & np.uint64(1)
    return int(np.int64(count))


@kernel
def divide(leaf: Ints, parent: int, split: int, column: Floats, threshold: float) -> None:
    """Move the rows of one leaf to the children that a split gives it."""
    for i in range(len(leaf)):
        child = 2 * split + 1 + (column[i] >= threshold)
        # As a choice between two values this would be a masked store, which is slow on AMD's.
        leaf[i] += (child - parent) * (leaf[i] == parent)


@kernel
def select(sample: Ints, leaf: Ints, node: int, rows: Ints) -> int:
    """Put the sampled rows of one node at the front of ``rows``, and count them."""
    count = np.uint64(0)  # An unsigned index spares numba a check for a negative one.
    for row in sample:
        rows[count] = row
        count += np.uint64(leaf[row] == node)
    return int(np.int64(count))


@intrinsic
def _tally(_: Any, histogram: Any, place: Any, residual: Any) -> Any:
    """``histogram[place] += complex(residual, 1)`` as one vector addition. numba would use two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = ir.VectorType(ir.DoubleType(), 2)
        first = context.make_array(histogram)(context, builder, values[0]).data
        address = builder.gep(first, [context.cast(builder, values[1], place, numba.intp)])
        address = builder.bitcast(address, pair.as_pointer())
        entry = builder.insert_element(pair([0.0, 1.0]), values[2], ir.IntType(32)(0))
        builder.store(builder.fadd(builder.load(address, align=8), entry), address, align=8)

    return numba.void(histogram, place, residual), generate


@kernel
def fill(
    histogram: Histogram, masses: Floats, bins: Ints, rows: Ints, residual: Floats, weight: Floats
) -> None:
    """Count rows into bins. ``masses`` is empty when every weight is 1."""
    histogram[:] = 0.0
    # Two rows at a time, which halves the loop's own work and overlaps their waits for memory.
    for i in range(len(rows) // 2):
        row = rows[2 * i]
        other = rows[2 * i + 1]
        entry = residual[row]
        other_entry = residual[other]
        for j in range(bins.shape[1]):
            _tally(histogram, bins[row, j], entry)
            _tally(histogram, bins[other, j], other_entry)
    if len(rows) % 2:
        for j in range(bins.shape[1]):
            _tally(histogram, bins[rows[-1], j], residual[rows[-1]])
    if len(masses):
        masses[:] = 0.0
        for row in rows:
            for j in range(bins.shape[1]):
                masses[bins[row, j]] += weight[row]


@kernel
def best_split(
    histogram: Histogram,
    masses: Floats,
    first_bin: Ints,
    low: Floats,
    high: Floats,
    min_leaf: int,
    to_left: Floats,
) -> tuple[float, int, float]:
    """The gain, covariate and threshold of a leaf's best split. The gain is 0 if it has none.

    ``to_left`` gets the sum, the weight and the count of the rows below the threshold. With S
    for a weighted sum of residuals and W for a weight, the drop in the residual sum of squares is

        gain = (S_left W - S W_left)^2 / (W_left (W - W_left) W)
    """
    if len(first_bin) < 2:
        return 0.0, 0, 0.0
    weighted = len(masses) > 0
    whole = histogram[first_bin[0] : first_bin[1]].sum()
    mass = masses[first_bin[0] : first_bin[1]].sum() if weighted else whole.imag
    best_gain = 0.0
    best_feature = 0
    best_bin = 0
    to_beat = 0.0
    for j in range(len(first_bin) - 1):
        left = 0j
        left_mass = 0.0
        for b in range(first_bin[j], first_bin[j + 1]):
            left += histogram[b]
            left_mass = left_mass + masses[b] if weighted else left.imag
            if whole.imag - left.imag < min_leaf:
                break
            # The gain is above / below. Comparing without dividing is much faster.
            above = (left.real * mass - whole.real * left_mass) ** 2
            below = left_mass * (mass - left_mass) * mass
            if above > to_beat * below and left.imag >= min_leaf and histogram[b].imag > 0:
                best_gain = above / below
                best_feature = j
                best_bin = b
                to_beat = best_gain * TIE
                to_left[_SUM] = left.real
                to_left[_WEIGHT] = left_mass
                to_left[_COUNT] = left.imag
    if best_gain == 0:
        return 0.0, 0, 0.0
    following = best_bin + 1
    while histogram[following].imag == 0:
        following += 1
    # A hair below the middle, so that a value right at it goes right in any units.
    middle = high[best_bin] + (low[following] - high[best_bin]) / (2 * TIE)
    # Between adjacent floating-point numbers there is no middle.
    threshold = middle if middle > high[best_bin] else low[following]
    return best_gain, best_feature, threshold
