"""The checks of balance, of censoring and of supplied chances speak only when they should."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    OutcomeWeightedLearner,
    PolicyTree,
    RestrictedMean,
    WeightedQLearner,
    evaluate,
    pseudo_values,
)
from bjq_py.exceptions import AssumptionWarning
from bjq_py.nuisance.diagnostics.assumptions import check_design, remedy_if_random
from bjq_py.trial.training import Training

from helpers.designs import Design
from helpers.samples import one_stage

OBJECTIVE = RestrictedMean(12)
N = 1200
RNG = np.random.default_rng(0)
X = RNG.uniform(-1.7, 1.7, N)


def trial(chance=0.5, dropout=0.03, **options):
    rng = np.random.default_rng(1)
    arm = 1 * (rng.random(N) < chance)
    death = np.exp(2 + 0.3 * X - 0.2 * X**2 + rng.normal(0, 0.5, N))
    censoring = rng.exponential(size=N) / (dropout(arm) if callable(dropout) else dropout)
    frame = pd.DataFrame({"x": X, "z": rng.normal(size=N), "arm": arm, "of_arm_1": chance})
    frame["of_own_arm"] = np.where(arm, chance, 1 - chance)
    frame["time"] = np.minimum(death, censoring)
    frame["event"] = death <= censoring
    return one_stage(frame, ["x", "z"], **options)


def evaluated(trial, **options):
    return evaluate(1, trial, objective=OBJECTIVE, folds=2, random_state=0, **options)


CONFOUNDED = trial(expit(0.7 * X))
CURVED = trial(expit(X**2 - 1))
INFORMATIVE = trial(dropout=0.05 * np.exp(0.8 * X))


@pytest.mark.parametrize("data", [CONFOUNDED, CURVED], ids=["line", "U"])
def test_imbalance_names_the_covariate_and_the_remedy(data):
    with pytest.warns(AssumptionWarning, match=r": 'x' predicts the arm .*propensity='auto'"):
        evaluated(data)
    assert not evaluated(data, propensity="of_own_arm").warnings


def test_a_propensity_model_is_checked_after_weighting():
    assert not evaluated(CONFOUNDED, propensity="logistic").warnings
    with pytest.warns(AssumptionWarning, match="'x' predicts the arm .* model does not fit"):
        evaluated(CURVED, propensity="logistic")


@pytest.mark.parametrize("kind", [AutoLearner, PolicyTree, ContrastLearner, OutcomeWeightedLearner])
def test_learners_that_weight_by_the_arms_chances_check_them(kind):
    with pytest.warns(AssumptionWarning, match="'x' predicts the arm"):
        kind(objective=OBJECTIVE, random_state=0).fit(CONFOUNDED)


@pytest.mark.parametrize(
    ("run", "remedy"),
    [
        (evaluated, "censoring"),
        (lambda data, **own: pseudo_values(data, OBJECTIVE, **own), "method"),
        (lambda data, **own: PolicyTree(objective=OBJECTIVE, **own).fit(data), "censoring"),
        (lambda data, **own: WeightedQLearner(objective=OBJECTIVE, **own).fit(data), "censoring"),
        (
            lambda data, **own: ContrastLearner(objective=OBJECTIVE, **own).fit(data),
            "pseudo_values",
        ),
    ],
)
def test_informative_censoring_names_a_remedy_that_ends_the_warning(run, remedy):
    with pytest.warns(AssumptionWarning, match=f": 'x' predicts censoring .*{remedy}='auto'"):
        run(INFORMATIVE)
    for model in ("auto", "cox"):
        run(INFORMATIVE, **{remedy: model})


def test_censoring_that_cancels_between_the_arms_is_found():
    with pytest.warns(AssumptionWarning, match="'x' predicts censoring"):
        evaluated(trial(dropout=lambda arm: 0.03 * np.exp(0.6 * X * (2 * arm - 1))))


def test_the_checks_are_quiet_where_their_assumptions_hold():
    designs = [
        Design(n=300, n_arms=3, allocation="unequal", dropout="by arm"),
        Design(n=300, n_stages=2, again="responders", visits=True),
        Design(n=600, clusters="whole", missing=True),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", AssumptionWarning)
        for design in designs:
            for replicate in range(40):
                training = Training.of(design.trial(replicate), OBJECTIVE, 0)
                check_design(training, censoring=remedy_if_random(training))
    # At a rate of 1%, more than 4 of 120 has a chance below 1%.
    assert len(caught) <= 4


@pytest.mark.parametrize(
    ("data", "propensity"),
    [(trial(expit(0.5 * X - 1)), "of_arm_1"), (trial(0.7), {0: 0.5, 1: 0.5})],
    ids=["column", "dict"],
)
def test_chances_that_do_not_weight_an_arm_to_the_sample_are_refused(data, propensity):
    message = r"stand for \d+% of the sample.*the arm that they received"
    with pytest.raises(ValueError, match=message):
        evaluated(data, propensity=propensity)
    with pytest.raises(ValueError, match=message):
        ContrastLearner(objective=OBJECTIVE, propensity=propensity).fit(data)


def test_balance_and_overlap_are_kept():
    result = evaluated(CONFOUNDED, propensity="of_own_arm")
    frame = CONFOUNDED.frame
    by_arm = frame.groupby("arm")["x"]
    spread = np.sqrt(by_arm.var(ddof=0).mean())
    weighted = (frame["x"] / frame["of_own_arm"]).groupby(frame["arm"]).sum()
    weighted /= (1 / frame["of_own_arm"]).groupby(frame["arm"]).sum()
    expected = np.ptp(by_arm.mean()) / spread, np.ptp(weighted) / spread
    assert_allclose(result.balance.loc[(1, "x"), ["before", "after"]], expected)
    own = frame.query("arm == 1")["of_own_arm"]
    found = result.overlap.loc[(1, 1, 1), ["n", "least", "median", "greatest"]]
    assert_allclose(found, [len(own), own.min(), own.median(), own.max()])

    fitted = evaluated(CONFOUNDED, propensity="logistic")
    assert (
        fitted.balance.loc[(1, "x"), "after"] < 0.1 < 0.5 < fitted.balance.loc[(1, "x"), "before"]
    )
    medians = fitted.overlap.loc[(1, 1), "median"]
    assert_allclose(medians, frame.groupby("arm")["of_arm_1"].median(), atol=0.04)
