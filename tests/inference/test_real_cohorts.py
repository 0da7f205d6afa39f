"""Confounders as cohorts have them: many, skewed, in small sites, or missing for a reason.

Each estimate is set beside one that knows the right adjustment, on the same patients.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from bjq_py import (
    Design,
    QLearner,
    RestrictedMean,
    Stage,
    Trial,
    WeightedQLearner,
    evaluate,
    treatment_effects,
)
from bjq_py.exceptions import AssumptionWarning

from helpers.cohorts import Cohort

OBJECTIVE = RestrictedMean(24)
COHORT = Design(propensity="auto")


def followed(frame, death, censoring):
    return frame.assign(time=np.minimum(death, censoring), event=death <= censoring)


def effects_of(trial, **options):
    return treatment_effects(trial, objective=OBJECTIVE, random_state=0, **options)


def least_squares(y, arm, confounders):
    return np.linalg.lstsq(np.column_stack([arm, np.ones(len(y)), confounders]), y)[0][0]


def sites(n_sites, seed=0):
    """Better sites treat more, and the treatment does nothing. Also two estimates of its effect."""
    rng = np.random.default_rng(seed)
    n = 3000
    site = rng.integers(n_sites, size=n)
    quality = rng.normal(size=n_sites)[site]
    arm = 1 * (rng.random(n) < expit(0.55 * quality))
    death = rng.exponential(20 * np.exp(0.4 * quality))
    frame = followed(pd.DataFrame({"arm": arm, "site": site}), death, rng.uniform(24, 60, n))
    y = np.minimum(death, 24)
    crude = y[arm == 1].mean() - y[arm == 0].mean()
    return frame, crude, least_squares(y, arm, np.eye(n_sites)[site])


def test_many_small_sites_are_adjusted_for_and_do_not_warn():
    frame, crude, within = sites(150)
    frame["site"] = frame["site"].astype("category")
    effects = effects_of(Trial(frame, "time", "event", "arm", ["site"], design=COHORT))
    assert abs(effects.average["estimate"][1] - within) < 0.2 * (crude - within)
    assert not effects.warnings


@pytest.mark.parametrize("dtype", ["category", int])
def test_a_site_can_be_the_cluster_and_a_confounder(dtype):
    frame, crude, within = sites(40)
    frame["site"] = frame["site"].astype(dtype)
    trial = Trial(frame, "time", "event", "arm", ["site"], cluster="site")
    with pytest.warns(AssumptionWarning, match="'site' predicts the arm"):
        effects_of(trial)
    effects = effects_of(trial, propensity="auto")
    row = effects.average.loc[1]
    assert abs(row["estimate"] - within) < 0.2 * (crude - within)

    gains = effects.scores[1] - effects.scores[0]
    totals = (gains - gains.mean()).groupby(frame["site"], observed=True).sum() / len(frame)
    assert row["std_error"] == pytest.approx(np.sqrt((totals**2).sum() * 40 / 39))


def test_many_skewed_confounders_do_as_well_as_their_logarithms():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(2000, 40))
    risk = logs.sum(axis=1) / np.sqrt(40)
    arm = 1 * (rng.random(2000) < expit(0.8 * risk))
    death = rng.exponential(15 * np.exp(-0.7 * risk))
    labs = pd.DataFrame(np.exp(logs)).add_prefix("lab")
    frame = followed(labs.assign(arm=arm), death, rng.uniform(24, 60, 2000))
    effects = effects_of(Trial(frame, "time", "event", "arm", list(labs), design=COHORT))
    y = np.minimum(death, 24)
    right = least_squares(y, arm, risk)
    crude = y[arm == 1].mean() - y[arm == 0].mean()
    assert abs(effects.average["estimate"][1] - right) < 0.1 * abs(crude - right)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
@pytest.mark.parametrize("share", [0.12, 0.7])
def test_a_test_that_was_not_done_is_a_confounder(share):
    rng = np.random.default_rng(0)
    n = 3000
    untested = rng.random(n) < share
    lab = rng.normal(size=n)
    arm = 1 * (rng.random(n) < np.where(untested, 0.25, 0.65))
    death = rng.exponential(25 * np.exp(-0.8 * untested + 0.3 * lab))
    frame = pd.DataFrame({"arm": arm, "lab": np.where(untested, np.nan, lab)})
    trial = Trial(followed(frame, death, rng.uniform(24, 60, n)), "time", "event", "arm", ["lab"])
    y = np.minimum(death, 24)
    by_cell = pd.Series(y).groupby([untested, arm]).mean().unstack()
    right = (by_cell[1] - by_cell[0]) @ [1 - untested.mean(), untested.mean()]
    crude = y[arm == 1].mean() - y[arm == 0].mean()

    with pytest.warns(AssumptionWarning, match="'lab' predicts the arm"):
        effects_of(trial)
    estimate = effects_of(trial, propensity="auto").average["estimate"][1]
    assert abs(estimate - right) < 0.2 * (crude - right)


def test_leaving_at_a_decision_is_checked_and_modelled():
    rng = np.random.default_rng(0)
    n = 6000
    sick = rng.random(n) < 0.3
    first, second = rng.integers(2, size=(2, n))
    start = rng.uniform(2, 6, n)
    death = start + rng.exponential(18 * np.exp(-1.3 * sick))
    leaves = sick & (rng.random(n) < np.where(first, 0.7, 0.2))
    frame = pd.DataFrame({"first": first, "sick": sick, "start": start})
    frame["second"] = np.where(leaves, np.nan, second)
    frame = followed(frame, death, np.where(leaves, start, 60))
    stages = [Stage("first"), Stage("second", ["sick"], start="start")]
    trial = Trial(frame, "time", "event", stages=stages)
    y = np.minimum(death, 24)
    had_none_left = y[first == 1].mean() - y[first == 0].mean()

    with pytest.warns(AssumptionWarning, match="Stage 2: 'sick' predicts censoring"):
        naive = effects_of(trial)
    with pytest.warns(AssumptionWarning, match="Stage 2: 'sick' predicts censoring"):
        q = WeightedQLearner(objective=OBJECTIVE).fit(trial).q_values(trial)
    bias = (q[1] - q[0]).mean() - had_none_left
    assert bias > 0.5
    assert naive.imbalance["censoring"][1] == pytest.approx(bias, rel=0.25)

    for censoring in ("cox", "auto"):
        estimate = effects_of(trial, censoring=censoring).average["estimate"][1]
        assert estimate == pytest.approx(had_none_left, abs=0.15)
    q = WeightedQLearner(objective=OBJECTIVE, censoring="auto").fit(trial).q_values(trial)
    assert (q[1] - q[0]).mean() == pytest.approx(had_none_left, abs=0.2)


@pytest.mark.parametrize("kind", [QLearner, WeightedQLearner])
def test_q_learning_warns_of_confounding_that_its_model_leaves(kind):
    rng = np.random.default_rng(0)
    n = 6000
    marker = rng.normal(size=n)
    arm = 1 * (rng.random(n) < expit(-1 + 2.2 * (marker > 0.7)))
    death = rng.exponential(16 * np.exp(-1.3 * (marker > 0.7) + 0.2 * arm))
    frame = pd.DataFrame({"marker": marker, "severe": marker > 0.7, "arm": arm})
    frame = followed(frame, death, rng.uniform(15, 70, n))
    learner = kind(objective=OBJECTIVE)

    with pytest.warns(AssumptionWarning, match="'marker' predicts the arm"):
        learner.fit(Trial(frame, "time", "event", "arm", ["marker"]))
    with pytest.warns(AssumptionWarning, match="has not adjusted for all the confounding"):
        learner.fit(Trial(frame, "time", "event", "arm", ["marker"], design=COHORT))
    learner.fit(Trial(frame, "time", "event", "arm", ["severe"], design=COHORT))


def test_one_outlier_does_not_earn_a_huge_censoring_weight():
    rng = np.random.default_rng(0)
    n = 400
    frame = pd.DataFrame(rng.lognormal(size=(n, 3)), columns=list("xyz"))
    death = rng.exponential(30, n)
    censoring = rng.exponential(80, n)
    # Three with extreme values are lost at once, and a fourth like them is followed to the end.
    frame.loc[:3] = 200.0
    censoring[:4] = [0.01, 0.02, 0.03, 60]
    death[:4] = 50
    frame = followed(frame.assign(arm=np.arange(n) % 2), death, censoring)
    trial = Trial(frame, "time", "event", "arm", list("xyz"))
    result = evaluate(0, trial, objective=OBJECTIVE, censoring="auto", random_state=0)
    assert result.table["effective_n"].min() > 100


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
def test_a_design_of_the_benchmark_is_within_three_standard_errors():
    cohort = Cohort(site_size=60, blanks="mostly blank", dropout="by history", effect="constant")
    trial, truth, crude_bias = cohort.simulate(None)
    row = treatment_effects(trial, objective=cohort.objective, random_state=0).average.loc[1]
    assert abs(row["estimate"] - truth) < 3 * row["std_error"] < abs(crude_bias)
