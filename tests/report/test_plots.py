import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from sklearn.base import clone

from bjq_py import ContrastLearner, QLearner, RestrictedMean, evaluate, report
from bjq_py.plot_style import new_figure

from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame(400)
TRIAL = one_stage(FRAME)
LEARNER = QLearner(objective=RestrictedMean(12))
RESULT = evaluate(LEARNER, TRIAL, random_state=0)
REGIME = LEARNER.fit(TRIAL)


@pytest.fixture
def ax():
    return new_figure()[1][0]


def test_values(ax):
    assert report.plot_values(RESULT, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == list(RESULT.table.index)
    assert_allclose([line.get_xdata() for line in ax.lines[:-1:2]], RESULT.table[["low", "high"]])


def test_q_values(ax):
    report.plot_q_values(REGIME, TRIAL, ax=ax)
    assert_allclose(
        [line.get_xdata()[0] for line in ax.lines[2::3]], REGIME.q_values(TRIAL).median()
    )


def test_gains_show_every_patient(ax):
    q_values = REGIME.q_values(TRIAL)
    report.plot_gains(REGIME, TRIAL, ax=ax)
    others = (q_values.idxmax(axis=1) != q_values.mean().idxmax()).sum()
    assert sum(bar.get_height() for bar in ax.patches) == len(TRIAL)
    assert sum(bar.get_height() for bar in ax.patches if bar.get_center()[0] > 0) == others


def test_survival_is_kaplan_meier_and_imputed_curves_lie_above(ax):
    report.plot_survival(TRIAL, "linear", ax=ax)
    arm = FRAME[FRAME["arm"] == "A"]
    time, survival = ax.lines[0].get_data()
    imputed = ax.lines[1].get_data()
    assert_allclose(
        survival, KaplanMeierFitter().fit(arm["time"], arm["event"]).predict(time), atol=1e-12
    )
    assert np.interp(5, *imputed) >= np.interp(5, time, survival) - 0.01


def test_incidence_on_paper(ax):
    # One of four fails from cause 1. After one from cause 2 and one censored, the last takes 1/2.
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "event": [1, 2, 0, 1], "arm": "A"})
    report.plot_incidence(one_stage(frame, [], causes=[1, 2]), ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [0, 0.25, 0.25, 0.25, 0.75])


def test_partial_effects_cross_where_the_truth_does(ax):
    first, second = report.plot_partial_effect(REGIME, TRIAL, "x", ax=ax).lines
    assert np.interp(0, second.get_ydata() - first.get_ydata(), first.get_xdata()) == pytest.approx(
        0, abs=0.2
    )
    ticks = report.plot_partial_effect(
        REGIME, TRIAL, "site", ax=new_figure()[1][0]
    ).get_xticklabels()
    assert [label.get_text() for label in ticks] == ["north", "south", "west"]
    with pytest.raises(ValueError, match="no covariate 'sites'. Did you mean 'site'"):
        report.plot_partial_effect(REGIME, TRIAL, "sites", ax=ax)


def test_importance_and_convergence(ax):
    model = REGIME.models_[1]["B"]
    assert report.plot_importance(model, ax=ax).get_yticklabels()[0].get_text() == "x"
    assert_allclose(report.plot_convergence(REGIME, ax=ax).lines[1].get_ydata(), model.changes_)
    with pytest.raises(ValueError, match="with changes_"):
        report.plot_convergence(QLearner("cox").fit(TRIAL), ax=ax)
    with pytest.raises(ValueError, match="ContrastLearner has no Q-values"):
        report.plot_q_values(ContrastLearner().fit(TRIAL), TRIAL, ax=ax)


def test_a_covariate_of_two_values_is_not_drawn_as_a_line(ax):
    trial = one_stage(FRAME.assign(old=1 * (FRAME["x"] > 0)), ["old"])
    lines = report.plot_partial_effect(clone(LEARNER).fit(trial), trial, "old", ax=ax).lines
    assert [line.get_linestyle() for line in lines] == ["None", "None"]


@pytest.mark.parametrize("imputed_by", [None, "linear"])
def test_no_curve_runs_past_its_follow_up(ax, imputed_by):
    lines = report.plot_survival(TRIAL, imputed_by, ax=ax).lines
    ends = np.repeat(FRAME.groupby("arm")["time"].max(), len(lines) // 2)
    assert_allclose([line.get_xdata().max() for line in lines], ends)


def test_numbers_at_risk(ax):
    texts = report.plot_survival(TRIAL, horizon=12, ax=ax).texts
    counts = [(text.xy[0], int(text.get_text())) for text in texts if text.get_text().isdigit()]
    times = [time for time, _ in counts[: len(counts) // 2]]
    arms = [FRAME.loc[FRAME["arm"] == arm, "time"] for arm in "AB"]
    assert counts == [(time, (own >= time).sum()) for own in arms for time in times]
    assert list(ax.lines[-1].get_xdata()) == [12, 12]
