"""The checks go by how far a result could be off."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from bjq_py import (
    AutoLearner,
    Incidence,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    Trial,
    evaluate,
    read_table,
    treatment_effects,
)
from bjq_py.exceptions import AssumptionWarning, DataWarning, WeightWarning


def trial_of(death, censoring, **columns):
    frame = pd.DataFrame(columns).assign(
        time=np.minimum(death, censoring), event=death <= censoring
    )
    return Trial(frame, "time", "event", "arm", [name for name in columns if name != "arm"])


def test_the_imbalance_for_treatment_is_the_bias_of_the_crude_difference():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 4000))
    arm = 1 * (rng.random(4000) < expit(x + z))
    death = 10 + 1.5 * x + rng.normal(size=4000)
    with pytest.warns(AssumptionWarning, match=": 'x' predicts the arm") as caught:
        effects = treatment_effects(
            trial_of(death, 30, x=x, z=z, arm=arm), random_state=0, objective=RestrictedMean(20)
        )
    bias = 1.5 * (x[arm == 1].mean() - x[arm == 0].mean())
    assert effects.imbalance.loc[1].tolist() == pytest.approx(
        [bias, 0, effects.average["std_error"][1]], rel=0.05
    )
    assert caught[0].message.finding.size > 20
    assert "Imbalance in predicted outcome" in str(effects)


@pytest.mark.parametrize("objective", [SurvivalAt(12), Incidence(12, cause=1)])
def test_the_imbalance_for_censoring_is_the_bias_of_kaplan_meier(objective):
    # On arm 1, 60% of the frail are lost at once. Of the frail 30% survive, and of the rest 90%.
    rng = np.random.default_rng(0)
    n = 20_000
    frail, arm = rng.integers(2, size=(2, n))
    death = np.where(rng.random(n) < np.where(frail, 0.3, 0.9), 20, rng.uniform(1, 12, n))
    censoring = np.where((frail & arm) & (rng.random(n) < 0.6), 0.5, 15)
    with pytest.warns(AssumptionWarning, match="'frail' predicts censoring"):
        result = evaluate(
            1, trial_of(death, censoring, frail=frail, arm=arm), objective=objective, random_state=0
        )
    bias = (0.4 * 0.3 + 0.9) / 1.4 - 0.6
    # Those who were lost are completed at the mean of the others, which flattens the predictions.
    # The mean outcomes are then 0.484 and 0.974, and not 0.3 and 0.9.
    expected = [0, objective.direction * bias * 0.49 / 0.6]
    assert result.imbalance.loc[1, "censoring"].tolist() == pytest.approx(expected, abs=0.01)


def test_what_predicts_censoring_but_not_the_outcome_does_not_warn():
    rng = np.random.default_rng(0)
    n = 10_000
    x, z = rng.normal(size=(2, n))
    arm = rng.integers(2, size=n)
    death = rng.exponential(20 * np.exp(0.5 * x))
    trial = trial_of(death, rng.exponential(50 * np.exp(0.5 * z)), x=x, z=z, arm=arm)
    assert not evaluate(1, trial, objective=RestrictedMean(12), random_state=0).warnings


def test_a_study_that_ends_before_the_horizon_is_named():
    rng = np.random.default_rng(0)
    n = 2000
    study = rng.choice(["long", "short"], n)
    censoring = np.minimum(np.where(study == "short", 12, 60), rng.exponential(200, n))
    trial = trial_of(rng.exponential(40, n), censoring, study=study, arm=np.arange(n) % 2)
    message = "whose 'study' is 'short', fewer than 5 are followed beyond 12, and none to"
    for model in ("kaplan-meier", "auto"):
        with pytest.warns(WeightWarning, match=message):
            result = evaluate(
                1, trial, objective=RestrictedMean(48), censoring=model, random_state=0
            )
        assert result.smallest_chances["follow_up"][1] == 0
    assert not evaluate(1, trial, objective=RestrictedMean(12), random_state=0).warnings


@pytest.mark.parametrize("kind", [AutoLearner, QLearner])
def test_a_horizon_with_one_patient_at_risk_warns(kind):
    rng = np.random.default_rng(0)
    n = 2000
    arm = rng.integers(2, size=n)
    death = rng.lognormal(0.8, 1, n)
    censoring = rng.weibull(2, n) * np.where(arm, 0.6, 1.2)
    horizon = np.minimum(death, censoring)[arm == 1].max()
    trial = trial_of(death, censoring, x=rng.normal(size=n), arm=arm)
    with pytest.warns(WeightWarning, match="on arm 1, fewer than 5 .* and 1 to the horizon"):
        kind(objective=RestrictedMean(horizon), random_state=0).fit(trial)


def test_rare_markers_with_few_events_seldom_seem_to_modify_the_effect():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(20):
        arm = rng.integers(2, size=3000)
        death = rng.exponential(12 / -np.log(1 - np.where(arm, 0.02, 0.04)))
        markers = {f"m{j}": 1 * (rng.random(3000) < 0.03) for j in range(10)}
        trial = trial_of(death, 20, arm=arm, **markers)
        effects = treatment_effects(trial, objective=SurvivalAt(12), folds=2, random_state=0)
        p_values.append(effects.p_value)
    # At a size of 5%, more than 3 of 20 has a probability below 2%.
    assert (np.array(p_values) <= 0.05).sum() <= 3


def test_the_stroke_trial_raises_no_doubt_and_keeps_its_cox_model(trial_files):
    columns = ["TD", "DIED", "RXASP", "AGE", "RCONSC", "STYPE"]
    frame = read_table(trial_files / "IST.rda", columns, labels=["RXASP"]).dropna()
    trial = Trial(frame, *columns[:3], columns[3:])
    assert not treatment_effects(trial, objective=RestrictedMean(180), random_state=0).warnings
    with pytest.warns(DataWarning, match="'STYPE=OTH' runs to 0 or to infinity"):
        regime = QLearner("cox", objective=SurvivalAt(180)).fit(trial)
    q = regime.q_values(frame[frame["RCONSC"] == "U"])
    # R's coxph, fitted to each arm, gives -0.03.
    assert (q["Y"] - q["N"]).mean() == pytest.approx(-0.03, abs=0.005)
