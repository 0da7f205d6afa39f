"""The linear adjustment of an outcome model (docs/methods.md, "Many weak confounders").

The bias of an AIPW estimate is the product of two errors: that of the weights, and that of Q. Both
models shrink each of many weak confounders, so the two errors point the same way, and add up. The
remedy is to regress the outcome model's residuals on every term x of the history, all but unshrunk:

    Y - Q(H, A) = intercept(A) + slopes'x + noise

Q plus that fit is noisier, but it has no bias along any term. So neither has the estimate.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bjq_py.arrays import Bools, Floats
from bjq_py.nuisance.linear_terms import LinearTerms
from bjq_py.trial.follow_up.timeline import StageTimeline

# It counts as half a patient at each level, which keeps a level that nobody had defined.
_RIDGE = 2.0
# This only keeps an arm that none of the patients had defined.
_INTERCEPT_RIDGE = 1e-8
# With fewer patients for each term, the fit would add more than a quarter to the variance.
_PATIENTS_PER_TERM = 5
# This bounds the time, and leaves room for a category with the most levels that are allowed.
_MOST_TERMS = 1200


class LinearAdjustment:
    """The regression for one stage's patients, which is fitted ``among`` some that were treated.

    If the terms are too many, it keeps those that best predict the arm, or being ``censored``.
    """

    def __init__(
        self, terms: LinearTerms, timeline: StageTimeline, *, among: Bools, censored: Bools
    ) -> None:
        self.among = among
        self._n_arms = len(timeline.arms)
        received = timeline.arm[:, None] == np.arange(self._n_arms)
        count = min(among.sum() // _PATIENTS_PER_TERM, _MOST_TERMS)
        predicted = np.column_stack([received, censored]).astype(float)
        self._terms = terms.strongest(count, predicted, among).values

        design = np.hstack([received[among], self._terms[among]])
        self._weighted_design = design * timeline.sample.weight[among, None]
        ridge = np.full(design.shape[1], _RIDGE)
        ridge[: self._n_arms] = _INTERCEPT_RIDGE
        self._factor = cho_factor(self._weighted_design.T @ design + np.diag(ridge))

    def fit(self, residuals: Floats) -> Floats:
        """What to add to Q, by patient and arm, given the residuals of those it is fitted among."""
        coef = cho_solve(self._factor, residuals @ self._weighted_design)
        intercepts, slopes = np.split(coef, [self._n_arms])
        return intercepts + (self._terms @ slopes)[:, None]
