"""The compiled loops of the survival forest.

A forest is flat arrays, and ``nodes`` has a row for each node. A split sends a patient whose
FEATURE is below the node's threshold to the node CHILD, and the others to the node after that. A
leaf has the FEATURE -1, and its Kaplan-Meier curve is the steps from FIRST up to STOP.
"""

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.kernels import kernel

# The columns of ``nodes``.
FEATURE = 0
CHILD = 1
FIRST = 2
STOP = 3

# A budget: the random cuts that a covariate gets, to find one with enough events on each side.
_TRIES = 8
# A log-rank variance this small is rounding error.
_LEAST_VARIANCE = 1e-12


@kernel
def grow_tree(
    columns: Floats,
    order: Ints,
    time: Floats,
    event: Bools,
    weight: Floats,
    min_events: int,
    n_candidates: int,
    seed: int,
) -> tuple[Ints, Floats, Floats, Floats]:
    """Grow one extremely randomised tree. ``columns`` is X transposed; ``order`` sorts the times.

    Returns the nodes, their thresholds, each step's time and the survival after it, and each
    covariate's sum of log-rank statistics.
    """
    np.random.seed(seed)  # noqa: NPY002 (numba's generator, of which each thread has its own)
    most_nodes = 2 * (event.sum() // min_events) + 1
    nodes = np.zeros((most_nodes, 4), dtype=np.int64)
    threshold = np.zeros(most_nodes)
    steps = np.empty((event.sum(), 2))
    importances = np.zeros(len(columns))
    covariates = np.arange(len(columns))

    # Until a node is visited, its FIRST and STOP are its span of ``rows``.
    rows = order.copy()
    right_rows = np.empty_like(order)
    nodes[0, STOP] = len(rows)
    n_nodes = 1
    n_steps = 0
    node = 0
    while node < n_nodes:
        begin = nodes[node, FIRST]
        end = nodes[node, STOP]
        node_rows = rows[begin:end]
        statistic, feature, cut = _best_split(
            columns,
            rows=node_rows,
            time=time,
            event=event,
            weight=weight,
            min_events=min_events,
            n_candidates=n_candidates,
            covariates=covariates,
        )
        nodes[node, FEATURE] = feature
        if feature < 0:
            nodes[node, FIRST] = n_steps
            n_steps += _kaplan_meier(node_rows, time, event, weight, steps=steps[n_steps:])
            nodes[node, STOP] = n_steps
        else:
            # Both sides stay in order of time. A row is written to both, to spare a branch.
            n_left = 0
            n_right = 0
            for row in node_rows:
                goes_left = columns[feature, row] < cut
                node_rows[n_left] = row
                right_rows[n_right] = row
                n_left += goes_left
                n_right += not goes_left
            node_rows[n_left:] = right_rows[:n_right]

            left = n_nodes
            right = n_nodes + 1
            n_nodes += 2
            nodes[node, CHILD] = left
            nodes[left, FIRST] = begin
            nodes[left, STOP] = begin + n_left
            nodes[right, FIRST] = begin + n_left
            nodes[right, STOP] = end
            threshold[node] = cut
            importances[feature] += statistic
        node += 1
    return nodes[:n_nodes].copy(), threshold[:n_nodes].copy(), steps[:n_steps].copy(), importances


@kernel
def _best_split(
    columns: Floats,
    rows: Ints,
    time: Floats,
    event: Bools,
    weight: Floats,
    min_events: int,
    n_candidates: int,
    covariates: Ints,
) -> tuple[float, int, float]:
    """The best of some random splits: its statistic, covariate (or -1) and threshold."""
    best = (0.0, -1, 0.0)
    n_events = 0
    for row in rows:
        n_events += event[row]
    if n_events < 2 * min_events:
        return best
    for n_drawn in range(len(covariates)):
        # Draw a covariate without replacement, by one step of a shuffle.
        position = np.random.randint(n_drawn, len(covariates))  # noqa: NPY002
        feature = covariates[position]
        covariates[position] = covariates[n_drawn]
        covariates[n_drawn] = feature
        x = columns[feature]
        for _ in range(_TRIES):
            # Between two patients, so that a skewed covariate is cut where the patients are.
            one, another, share = np.random.random(3)  # noqa: NPY002
            start = x[rows[int(one * len(rows))]]
            end = x[rows[int(another * len(rows))]]
            if start == end:
                continue
            cut = start + share * (end - start)
            statistic, n_left = log_rank(x, cut, rows=rows, time=time, event=event, weight=weight)
            if min(n_left, n_events - n_left) >= min_events:
                if statistic > best[0]:
                    best = (statistic, feature, cut)
                n_candidates -= 1
                break
        if n_candidates == 0:
            break
    return best


@kernel
def log_rank(
    x: Floats, cut: float, rows: Ints, time: Floats, event: Bools, weight: Floats
) -> tuple[float, int]:
    """The log-rank statistic of x < cut, and the events on that side. ``rows`` rise in time.

    At each event time let d be the events and Y those at risk, both by weight, of whom a share p
    is on the left. With n for the number of rows at risk,

        statistic = (events on the left - sum of d p)^2 / sum of d p (1 - p) (1 - d/Y) n/(n - 1)
    """
    at_risk = 0.0
    left_at_risk = 0.0
    events = 0.0
    excess = 0.0
    variance = 0.0
    n_left_events = 0
    for position in range(len(rows) - 1, -1, -1):
        row = rows[position]
        is_left = x[row] < cut
        at_risk += weight[row]
        left_at_risk += weight[row] * is_left
        events += weight[row] * event[row]
        excess += weight[row] * (event[row] & is_left)
        n_left_events += event[row] & is_left
        # A time counts once all its rows are in.
        if events > 0 and (position == 0 or time[rows[position - 1]] != time[row]):
            share = left_at_risk / at_risk
            n_at_risk = len(rows) - position
            tie_correction = (1 - events / at_risk) * n_at_risk / max(n_at_risk - 1, 1)
            excess -= events * share
            variance += events * share * (1 - share) * tie_correction
            events = 0.0
    statistic = excess**2 / variance if variance > _LEAST_VARIANCE else 0.0
    return statistic, n_left_events


@kernel
def _kaplan_meier(rows: Ints, time: Floats, event: Bools, weight: Floats, steps: Floats) -> int:
    """Write the time and the survival of each step of a leaf's curve, and count the steps."""
    at_risk = np.cumsum(weight[rows][::-1])[::-1]
    survival = 1.0
    n_steps = 0
    position = 0
    while position < len(rows):
        first = position
        events = 0.0
        all_are_events = True
        while position < len(rows) and time[rows[position]] == time[rows[first]]:
            events += weight[rows[position]] * event[rows[position]]
            all_are_events &= event[rows[position]]
            position += 1
        if events > 0:
            # Where no one is left, the curve must be 0 whatever the rounding of the weights.
            none_left = all_are_events and position == len(rows)
            survival *= 0.0 if none_left else 1 - events / at_risk[first]
            steps[n_steps, 0] = time[rows[first]]
            steps[n_steps, 1] = survival
            n_steps += 1
    return n_steps


@kernel
def find_leaves(X: Floats, roots: Ints, nodes: Ints, threshold: Floats) -> Ints:
    """Each row's leaf in each tree, by tree and row."""
    leaves = np.empty((len(roots), len(X)), dtype=np.int32)
    for tree, root in enumerate(roots):
        for i in range(len(X)):
            node = root
            while nodes[node, FEATURE] >= 0:
                goes_right = X[i, nodes[node, FEATURE]] >= threshold[node]
                node = nodes[node, CHILD] + goes_right
            leaves[tree, i] = node
    return leaves


@kernel
def read_curves(
    leaves: Ints, nodes: Ints, step_time: Floats, heights: Floats, before_first: float, time: Floats
) -> Floats:
    """For each row, the trees' mean height of a step function at the row's own time."""
    total = np.zeros(leaves.shape[1])
    for tree_leaves in leaves:
        for i, leaf in enumerate(tree_leaves):
            first = nodes[leaf, FIRST]
            stop = nodes[leaf, STOP]
            passed = np.searchsorted(step_time[first:stop], time[i], side="right")
            total[i] += heights[first + passed - 1] if passed else before_first
    return total / len(leaves)


@kernel
def mean_logs(
    leaves: Ints,
    nodes: Ints,
    step_time: Floats,
    survival: Floats,
    elapsed: Floats,
    least: float,
    cap: Floats,
) -> Floats:
    """For each row, the trees' mean of log(elapsed + T), held from ``least`` to the row's cap."""
    total = np.zeros(leaves.shape[1])
    log_cap = np.log(cap)
    for tree_leaves in leaves:
        for i, leaf in enumerate(tree_leaves):
            surviving = 1.0
            for step in range(nodes[leaf, FIRST], nodes[leaf, STOP]):
                time = max(elapsed[i] + step_time[step], least)
                if time >= cap[i]:
                    break
                total[i] += (surviving - survival[step]) * np.log(time)
                surviving = survival[step]
            total[i] += surviving * log_cap[i]
    return total / len(leaves)


@kernel
def draw_beyond(
    leaves: Ints, nodes: Ints, step_time: Floats, survival: Floats, time: Floats, uniforms: Floats
) -> Floats:
    """For each row's uniforms, times from the forest's curve beyond its own, or infinity."""
    drawn = np.full(uniforms.shape, np.inf)
    # The running sum, over the trees, of a row's survival at its own time.
    cumulative = np.zeros(len(leaves) + 1)
    for i in range(len(time)):
        for tree in range(len(leaves)):
            first = nodes[leaves[tree, i], FIRST]
            stop = nodes[leaves[tree, i], STOP]
            passed = np.searchsorted(step_time[first:stop], time[i], side="right")
            surviving = survival[first + passed - 1] if passed else 1.0
            cumulative[tree + 1] = cumulative[tree] + surviving
        if not cumulative[-1] > 0:
            continue
        for copy in range(uniforms.shape[1]):
            # The curve is a mixture, so one uniform picks a tree and a height on its curve.
            target = uniforms[i, copy] * cumulative[-1]
            tree = np.searchsorted(cumulative, target, side="right") - 1
            height = target - cumulative[tree]
            # Bisect for the first step at or below that height.
            first = nodes[leaves[tree, i], FIRST]
            stop = nodes[leaves[tree, i], STOP]
            while first < stop:
                middle = (first + stop) // 2
                if survival[middle] <= height:
                    drawn[i, copy] = step_time[middle]
                    stop = middle
                else:
                    first = middle + 1
    return drawn
