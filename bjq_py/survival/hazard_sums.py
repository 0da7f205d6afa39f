"""Means under proportional hazards, in a time per patient that does not grow with the events.

The steps of the baseline are grouped in blocks within which it rises by at most a fifth. There
exp(-risk x baseline) is a short Taylor series, whose sums over the steps serve every patient.
"""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel, part_of_kernels
from bjq_py.survival.censored import TINY

# With blocks this narrow and so many terms, the series is good to 1e-9 for a patient who has spent
# up to _MOST_SPENT of hazard. Beyond that the steps are added one by one.
_BLOCK_RATIO = 1.2
_TERMS = 12
_MOST_SPENT = 8.0
# Fewer steps than this are cheaper one by one than by the series.
_LEAST_STEPS_FOR_SERIES = 3
# Beyond this much hazard, survival is below 1e-19 and adds nothing.
_NEGLIGIBLE_EXPONENT = 45.0
# Until a patient's hazard reaches this, one series about 0 is good to 1e-12.
_EARLY_HAZARD = 0.5
# That series could overflow for a risk beyond this, or below its inverse.
_EXTREME_RISK = 1e15


def capped_means(
    risk: Floats, knots: Floats, baseline: Floats, after: Floats, cap: Floats
) -> Floats:
    """E(min(V, cap) | V > after), where P(V > knots[j]) = exp(-risk x baseline[j]).

    ``risk``, ``after`` and ``cap`` are by patient. The mean is the area under the survival curve.
    """
    block = np.floor(np.log(np.maximum(baseline[:-1], TINY)) / np.log(_BLOCK_RATIO))
    edges = np.flatnonzero(np.diff(block, prepend=np.nan, append=np.nan))
    first = np.searchsorted(knots, after, side="right")
    return _capped_means(
        risk=risk,
        knots=knots,
        baseline=baseline,
        edges=edges,
        block_of_first=np.searchsorted(edges, first, side="right") - 1,
        first=first,
        stop=np.searchsorted(knots, cap),
        after=after,
        cap=cap,
    )


@kernel
def _capped_means(
    risk: Floats,
    knots: Floats,
    baseline: Floats,
    edges: Ints,
    block_of_first: Ints,
    first: Ints,
    stop: Ints,
    after: Floats,
    cap: Floats,
) -> Floats:
    """The loop of ``capped_means``.

    Block b starts at step ``edges[b]``. A patient's steps run from ``first`` to ``stop``.
    """
    centres, moments, early = _moments(knots, baseline, edges)
    means = np.empty(len(risk))
    for i in range(len(risk)):
        if first[i] == len(knots):
            means[i] = min(after[i], cap[i])
            continue
        # The baseline hazard that the patient is known to have survived.
        spent = baseline[first[i] - 1] if first[i] > 0 else 0.0
        step = first[i]
        b = block_of_first[i]
        total = min(knots[step], cap[i])

        # The cap may cut the last step short.
        last = min(stop[i], len(knots) - 1) - 1
        if last >= step:
            width = min(knots[last + 1], cap[i]) - knots[last]
            total += width * np.exp(risk[i] * (spent - baseline[last]))

        # The early blocks together, by one series about 0.
        if step == 0 and 1 / _EXTREME_RISK < risk[i] < _EXTREME_RISK:
            while b < len(centres) and risk[i] * baseline[edges[b + 1] - 1] < _EARLY_HAZARD:
                b += 1
            step = max(min(edges[b], last), 0) if b else 0
            if step:
                series = 0.0
                for power in range(_TERMS - 1, -1, -1):
                    series = early[step - 1, power] - series * risk[i]
                total += series

        # Each later block, by a series about its centre or else step by step.
        while step < last and risk[i] * (baseline[step] - spent) < _NEGLIGIBLE_EXPONENT:
            end = min(edges[b + 1], last)
            if end - step < _LEAST_STEPS_FOR_SERIES or risk[i] * spent > _MOST_SPENT:
                width = knots[step + 1] - knots[step]
                total += width * np.exp(risk[i] * (spent - baseline[step]))
                step += 1
            else:
                x = -risk[i] * centres[b]
                series = 0.0
                for power in range(_TERMS - 1, -1, -1):
                    before = moments[step - 1, power] if step > edges[b] else 0.0
                    series = series * x + moments[end - 1, power] - before
                total += series * np.exp(risk[i] * spent + x)
                step = end
            if step == edges[b + 1]:
                b += 1
        means[i] = total
    return means


@part_of_kernels
def _moments(knots: Floats, baseline: Floats, edges: Ints) -> tuple[Floats, Floats, Floats]:
    """Each block's centre, and two tables of running sums, by step and power p.

    The first sums width x (baseline / centre - 1)^p / p! within each block. The second sums
    width x baseline^p / p! over all the blocks.
    """
    centres = np.empty(max(len(edges) - 1, 0))
    moments = np.empty((len(knots), _TERMS))
    early = np.empty((len(knots), _TERMS))
    for b in range(len(centres)):
        centres[b] = max((baseline[edges[b]] + baseline[edges[b + 1] - 1]) / 2, TINY)
        for step in range(edges[b], edges[b + 1]):
            width = knots[step + 1] - knots[step]
            offset = baseline[step] / centres[b] - 1
            term = width
            early_term = width
            for power in range(_TERMS):
                moments[step, power] = term + (moments[step - 1, power] if step > edges[b] else 0.0)
                early[step, power] = early_term + (early[step - 1, power] if step else 0.0)
                term *= offset / (power + 1)
                early_term *= baseline[step] / (power + 1)
    return centres, moments, early
