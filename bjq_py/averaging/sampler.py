"""A Gibbs sampler of which terms are in a normal linear model, with coefficients integrated out.

The model has some slots, each empty or holding a term and the prior standard deviation sd of its
coefficient. A step empties one slot and fills it anew. Given the other slots, a term with the
score U and the information I has the Bayes factor

    exp(U^2 / (2 (I + 1 / sd^2))) / sqrt(1 + I sd^2)

against an empty slot. Updates of rank one keep U and I current for every term.
"""

from typing import NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel, part_of_kernels

EMPTY = -1
# A coefficient's prior is a mixture of normals, from a slight effect to a strong one in standard
# units. These are their standard deviations and their probabilities, which are judgements.
COEF_PRIOR_SD = np.array([0.05, 0.12, 0.3, 0.8])
COEF_PRIOR_PROBABILITY = np.array([0.2, 0.35, 0.35, 0.1])
# A covariate that has a term is likelier to have another: a Polya urn with this many balls.
_URN = 5.0
# A term this far behind the best in log odds would never be drawn, so its exp is spared.
_NEGLIGIBLE_LOG_ODDS = 40


class _State(NamedTuple):
    """The terms in the model, and the posterior given them. Its arrays change in place."""

    # By slot: its term or EMPTY, and the posterior of its coefficient.
    slots: Ints
    mean: Floats
    covariance: Floats
    # By slot and term: the regression of every term on those in the model.
    regression: Floats
    # By term: U and I, given those in the model.
    score: Floats
    information: Floats


@kernel
def sample(
    gram: Floats,
    moment: Floats,
    prior: Floats,
    covariates: Ints,
    n_covariates: int,
    slots: Ints,
    sd_index: Ints,
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    """Each term's posterior mean coefficient, and its inclusion probability.

    ``gram`` and ``moment`` are X'X and X'y, for noise of variance 1. ``covariates`` has each term's
    two, of which the second may be ``n_covariates`` for none. ``uniforms`` has two for each step.
    The chain starts from ``slots`` and ``sd_index`` (into ``COEF_PRIOR_SD``), and ends in them.
    """
    n_terms = len(moment)
    n_slots = len(slots)
    n_steps = len(uniforms)
    state = _State(
        slots=slots,
        mean=np.zeros(n_slots),
        covariance=np.zeros((n_slots, n_slots)),
        regression=np.zeros((n_slots, n_terms)),
        score=moment.copy(),
        information=np.empty(n_terms),
    )
    for term in range(n_terms):
        state.information[term] = gram[term, term]

    # How many of the model's terms each covariate is in.
    uses = np.zeros(n_covariates + 1)
    start = slots.copy()
    slots.fill(EMPTY)
    for slot in range(n_slots):
        if start[slot] != EMPTY:
            _add(state, slot, term=start[slot], sd=COEF_PRIOR_SD[sd_index[slot]], gram=gram)
            _count(uses, covariates[start[slot]], 1)

    coef = np.zeros(n_terms)
    inclusion = np.zeros(n_terms)
    odds = np.empty(n_terms + 1)
    for step in range(n_steps):
        slot = step % n_slots
        if slots[slot] != EMPTY:
            _count(uses, covariates[slots[slot]], -1)
            _remove(state, slot)

        # Draw the term given the slot's sd, and then the sd given the term.
        sd = COEF_PRIOR_SD[sd_index[slot]]
        _fill_term_odds(odds, state, sd=sd, prior=prior, covariates=covariates, uses=uses)
        term = draw(odds, uniforms[step, 0])
        stays_empty = term == n_terms
        sd_odds = COEF_PRIOR_PROBABILITY.copy()
        if not stays_empty:
            _weigh_sd_odds(sd_odds, state.score[term], state.information[term])
        sd_index[slot] = draw(sd_odds, uniforms[step, 1])
        if not stays_empty:
            _add(state, slot, term=term, sd=COEF_PRIOR_SD[sd_index[slot]], gram=gram)
            _count(uses, covariates[term], 1)

        for filled in range(n_slots):
            if slots[filled] != EMPTY:
                coef[slots[filled]] += state.mean[filled] / n_steps
                inclusion[slots[filled]] += 1 / n_steps
    return coef, inclusion


@kernel
def draw(odds: Floats, uniform: float) -> int:
    """Draw an index, with probability in proportion to its odds."""
    total = 0.0
    for value in odds:
        total += value
    remaining = total * uniform
    for index in range(len(odds)):
        remaining -= odds[index]
        if remaining < 0:
            return index
    return len(odds) - 1


@part_of_kernels
def _count(uses: Floats, pair: Ints, change: int) -> None:
    uses[pair[0]] += change
    uses[pair[1]] += change


@part_of_kernels
def _fill_term_odds(
    odds: Floats, state: _State, sd: float, prior: Floats, covariates: Ints, uses: Floats
) -> None:
    """Write the posterior odds of each term for an emptied slot, and last those of no term."""
    score = state.score
    information = state.information

    # The urn's probability of each covariate, as a multiple of 1 / n_covariates.
    n_covariates = len(uses) - 1
    n_balls = _URN
    for j in range(n_covariates):
        n_balls += uses[j]
    urn = np.empty(n_covariates + 1)
    for j in range(n_covariates):
        urn[j] = (_URN + n_covariates * uses[j]) / n_balls
    urn[-1] = 1.0

    # The exponents come first, so that the largest can be taken out of all the odds.
    largest = 0.0
    for term in range(len(prior)):
        odds[term] = score[term] ** 2 / (2 * (max(information[term], 0.0) + sd**-2))
        largest = max(largest, odds[term])
    for term in range(len(prior)):
        exponent = odds[term]
        if exponent > largest - _NEGLIGIBLE_LOG_ODDS:
            term_prior = prior[term] * urn[covariates[term, 0]] * urn[covariates[term, 1]]
            occam_factor = np.sqrt(1 + max(information[term], 0.0) * sd**2)
            odds[term] = term_prior * np.exp(exponent - largest) / occam_factor
        else:
            odds[term] = 0.0

    # These prior odds of an empty slot make every number of terms equally likely.
    n_filled = 0
    for term in state.slots:
        n_filled += term != EMPTY
    odds[-1] = np.exp(-largest) * (len(state.slots) - n_filled) / (n_filled + 1)


@part_of_kernels
def _weigh_sd_odds(odds: Floats, score: float, information: float) -> None:
    """Multiply the odds of each prior standard deviation by a term's Bayes factor under it."""
    information = max(information, 0.0)
    largest = score**2 / (2 * (information + COEF_PRIOR_SD[-1] ** -2))
    for index in range(len(COEF_PRIOR_SD)):
        sd = COEF_PRIOR_SD[index]
        exponent = score**2 / (2 * (information + sd**-2))
        odds[index] *= np.exp(exponent - largest) / np.sqrt(1 + information * sd**2)


@part_of_kernels
def _add(state: _State, slot: int, term: int, sd: float, gram: Floats) -> None:
    """Put a term in an empty slot, and update the posterior."""
    slots, mean, covariance, regression, score, information = state
    n_terms = len(gram)

    # The new term's inner product with every term, given those in the model.
    partial = gram[term].copy()
    for other in range(len(slots)):
        if slots[other] != EMPTY:
            product = gram[term, slots[other]]
            for t in range(n_terms):
                partial[t] -= product * regression[other, t]

    variance = 1 / (max(information[term], 0.0) + sd**-2)
    mean[slot] = variance * score[term]
    on_others = regression[:, term].copy()
    for t in range(n_terms):
        regression[slot, t] = variance * partial[t]
        information[t] -= variance * partial[t] ** 2
        score[t] -= mean[slot] * partial[t]

    for other in range(len(slots)):
        if slots[other] != EMPTY:
            shift = on_others[other] * variance
            mean[other] -= on_others[other] * mean[slot]
            for t in range(n_terms):
                regression[other, t] -= shift * partial[t]
            for third in range(len(slots)):
                covariance[other, third] += shift * on_others[third]
            covariance[other, slot] = -shift
            covariance[slot, other] = -shift
    covariance[slot, slot] = variance
    slots[slot] = term


@part_of_kernels
def _remove(state: _State, slot: int) -> None:
    """Empty a slot, by conditioning the posterior on its coefficient being 0."""
    slots, mean, covariance, regression, score, information = state
    slots[slot] = EMPTY
    on_removed = regression[slot].copy()
    precision = 1 / covariance[slot, slot]
    for t in range(len(on_removed)):
        information[t] += precision * on_removed[t] ** 2
        score[t] += precision * mean[slot] * on_removed[t]

    for other in range(len(slots)):
        if slots[other] != EMPTY:
            shift = covariance[slot, other] * precision
            mean[other] -= shift * mean[slot]
            for t in range(len(on_removed)):
                regression[other, t] -= shift * on_removed[t]
            for third in range(len(slots)):
                covariance[other, third] -= shift * covariance[slot, third]
