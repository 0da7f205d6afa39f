"""Learners, models and objectives that are written with public names alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    Learner,
    Objective,
    OutcomeModel,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    bootstrap,
    evaluate,
    save_regime,
)
from bjq_py.exceptions import DataWarning
from bjq_py.report import write_report

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame

FRAME = one_stage_frame(400)
OBJECTIVE = RestrictedMean(12)
TRIAL = one_stage(FRAME, ["x", "z"])
TWO_STAGES = two_stage(two_stage_frame(600))
OPTIONS = {"objective": OBJECTIVE, "folds": 2, "random_state": 0}


def by_sign(frame):
    return pd.Series(np.where(frame["x"] > 0, "B", "A"), frame.index)


class SignRule:
    def decide(self, patients):
        return patients.choose(np.outer(patients.features["x"], [-1, 1]))


@dataclass
class Values:
    by_arm: list

    def decide(self, patients):
        return patients.choose([self.by_arm] * len(patients.features))


class ByLearn(Learner):
    def learn(self, training):
        return [SignRule()]


class Duck:
    def fit(self, trial):
        self.n_ = len(trial)
        return self

    def recommend(self, patients, stage=1):
        return by_sign(patients)


class ByFitAndRecommend(Duck, Learner):
    pass


@pytest.mark.parametrize("kind", [ByLearn, ByFitAndRecommend, Duck])
def test_a_learner_serves_evaluate_bootstrap_and_the_report(kind, tmp_path):
    result = evaluate(kind(), TRIAL, **OPTIONS)
    assert_frame_equal(result.table, evaluate(by_sign, TRIAL, **OPTIONS).table)
    stability = bootstrap(kind(), TRIAL, n_resamples=3, random_state=0).stability
    assert (stability["recommended"] == by_sign(FRAME)).all()
    assert (stability["agree"] == 1).all()
    regime = kind(objective=OBJECTIVE) if kind is ByLearn else kind()
    write_report(tmp_path / "report.html", regime.fit(TRIAL), TRIAL, result)
    assert kind.__name__ in (tmp_path / "report.html").read_text()


def test_a_fitted_one_that_keeps_no_record_of_its_patients_warns():
    with pytest.warns(DataWarning, match="keeps no record of its patients"):
        evaluate(Duck().fit(TRIAL), TRIAL, **OPTIONS)


def test_what_goes_wrong_with_one(tmp_path):
    with pytest.raises(ValueError, match="one rule for each of the 2 stages"):
        ByLearn().fit(TWO_STAGES)
    with pytest.raises(ValueError, match="holds a ByLearn.* pickle it"):
        save_regime(ByLearn().fit(TRIAL), tmp_path / "regime.bjq")


def test_reached_marks_a_stages_patients_among_the_trials_rows():
    class Looks(Learner):
        def learn(self, training):
            second = training.patients[1]
            self.pair_ = training.trial.frame["w"][second.reached], second.features["w"]
            return [SignRule(), Values([0, 0, 0])]

    assert_allclose(*Looks().fit(TWO_STAGES).pair_)


@pytest.mark.parametrize("values", [[np.nan, 1], [1, 2, 3]])
def test_a_rule_must_value_every_open_arm(values):
    class Careless(Learner):
        def learn(self, training):
            return [Values(values)]

    with pytest.raises(ValueError, match="400 patients by 2 arms, with no NaN"):
        Careless().fit(TRIAL)


def test_scores_are_by_patient_and_average_to_the_table():
    result = evaluate(by_sign, one_stage(FRAME.set_axis(FRAME.index[::-1] + 100)), **OPTIONS)
    scores = result.scores
    assert scores.index.tolist() == list(range(499, 99, -1))
    assert_allclose(scores.agg(["mean", "sem"]).T, result.table[["value", "std_error"]])
    chosen = np.where(FRAME["x"] > 0, scores["always B"], scores["always A"])
    assert_allclose(scores["regime"], chosen)


def test_scikit_survivals_cox_model_gives_its_own_curves():
    regime = QLearner(CoxPHSurvivalAnalysis(), objective=SurvivalAt(9)).fit(TRIAL)
    for arm, own in FRAME.groupby("arm"):
        y = Surv.from_dataframe("event", "time", own)
        curves = CoxPHSurvivalAnalysis().fit(own[["x", "z"]], y).predict_survival_function
        expected = [curve(9) for curve in curves(FRAME[["x", "z"]])]
        assert_allclose(regime.q_values(FRAME)[arm], expected, atol=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        make_pipeline(
            make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough"),
            CoxPHSurvivalAnalysis(),
        ),
        RandomSurvivalForest(10, min_samples_leaf=10),
        GradientBoostingSurvivalAnalysis(n_estimators=20, learning_rate=0.5),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.MisfitWarning")
def test_scikit_survival_in_two_stages_and_in_evaluate(model):
    learner = QLearner(model, objective=OBJECTIVE, random_state=0)
    assert evaluate(learner, TRIAL, outcome_model=model, **OPTIONS).beats_best_fixed
    learner.fit(TWO_STAGES)
    after_b = learner.recommend(TWO_STAGES, 2)[TWO_STAGES.frame["first"] == "B"].dropna()
    assert (after_b == "E").mean() > 0.9
    assert (learner.recommend(TWO_STAGES) == "B").mean() > 0.9


class KaplanMeier(OutcomeModel):
    def learn(self, X, times):
        self.times_, self.curve_ = kaplan_meier_estimator(times.exact, times.value)

    def survival_curves(self, X):
        return self.times_, np.tile(self.curve_, (len(X), 1))


def test_a_model_of_ones_own():
    q_values = QLearner(KaplanMeier(), objective=OBJECTIVE).fit(TRIAL).q_values(FRAME[:1])
    for arm, own in FRAME.groupby("arm"):
        times, curve = kaplan_meier_estimator(own["event"] == 1, own["time"])
        area = np.r_[1, curve] @ np.diff(np.r_[0, times.clip(max=12), 12])
        assert q_values[arm].item() == pytest.approx(area)


@dataclass(frozen=True)
class Scaled(Objective):
    """The restricted mean in other units, from another origin."""

    horizon: float
    slope: float = 2.0

    def reward(self, time):
        return 5 + self.slope * np.minimum(time, self.horizon)


@pytest.mark.parametrize("trial", [TRIAL, TWO_STAGES], ids=["one stage", "two stages"])
def test_an_objective_of_ones_own_against_the_one_it_restates(trial):
    rule = ["B", "E"][: len(trial.stages)]
    own, built_in = (
        evaluate(rule, trial, **OPTIONS | {"objective": each}) for each in (Scaled(12), OBJECTIVE)
    )
    assert_allclose(own.table["value"], 5 + 2 * built_in.table["value"], rtol=1e-3)
    own, built_in = (QLearner("cox", objective=each).fit(trial) for each in (Scaled(12), OBJECTIVE))
    assert_allclose(own.q_values(trial), 5 + 2 * built_in.q_values(trial), rtol=5e-3)


@pytest.mark.parametrize("kind", [AutoLearner, PolicyTree, ContrastLearner, OutcomeWeightedLearner])
def test_it_serves_the_other_learners(kind):
    regime = kind(objective=Scaled(12), random_state=0).fit(TRIAL)
    assert (regime.recommend(FRAME) == by_sign(FRAME)).mean() > 0.85


def test_a_reward_that_falls_is_refused():
    with pytest.raises(ValueError, match="must not fall"):
        QLearner(objective=Scaled(12, slope=-1)).fit(TRIAL)
