"""Each plot draws the figures of its table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bjq_py import QLearner, evaluate, report, treatment_effects
from bjq_py.plot_style import new_figure

from helpers.effects import OBJECTIVE, KnownEffects

TRIAL = KnownEffects(size=2).trial(0)
OPTIONS = {"objective": OBJECTIVE, "random_state": 0}


@pytest.fixture(scope="module")
def result():
    return evaluate(QLearner("linear"), TRIAL, folds=2, **OPTIONS)


@pytest.fixture
def ax():
    return new_figure()[1][0]


def test_the_forest_plot(ax):
    effects = treatment_effects(TRIAL, **OPTIONS)
    report.plot_effects(effects, {"x1": 0}, ax=ax)
    tables = effects.average, effects.by("x1", 0), effects.by_risk()
    intervals = np.vstack([each[["low", "high"]] for each in tables])
    assert_allclose([np.array(line.get_xdata(), float) for line in ax.lines[:-2:2]], intervals)
    labels = [each.get_text().replace("\u00a0", " ") for each in ax.get_yticklabels()]
    assert labels[0] == "all (n = 600)"
    assert labels[1].startswith("x1 (adjusted p")
    assert labels[3] == f"> 0 (n = {(TRIAL.frame['x1'] > 0).sum()})"


@pytest.mark.parametrize("reference", [0, 1])
def test_an_arm_has_one_colour_in_the_forest_plot_and_the_curves(ax, reference):
    report.plot_effects(treatment_effects(TRIAL, reference=reference, **OPTIONS), [], ax=ax)
    curves = report.plot_survival(TRIAL, ax=new_figure()[1][0])
    assert ax.lines[0].get_color() == curves.lines[1 - reference].get_color()


def test_calibration(result, ax):
    report.plot_calibration(result, ax=ax)
    assert_allclose(ax.lines[1].get_xydata(), result.calibration.table[["predicted", "estimate"]])


def test_ranking(result, ax):
    report.plot_ranking(result, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[10:101:10, result.ranking.table["estimate"]])


def test_survival_curves(result, ax):
    report.plot_survival_curves(curves := result.survival_curves([5, 10]), ax=ax)
    assert [line.get_label() for line in ax.lines] == ["regime", "always 0", "always 1"]
    assert_allclose(np.ravel([line.get_ydata()[1:] for line in ax.lines]), curves.table["estimate"])
    assert len(ax.collections) == 3


def test_an_arm_for_all_has_the_colour_of_its_own_curve(result, ax):
    report.plot_survival_curves(result.survival_curves([5]), ax=ax)
    arms = report.plot_survival(TRIAL, ax=new_figure()[1][0]).lines[:2]
    regime, *fixed = (line.get_color() for line in ax.lines)
    assert fixed == [line.get_color() for line in arms]
    assert regime not in fixed


def test_the_wrong_result_is_refused(result):
    with pytest.raises(ValueError, match="result of treatment_effects, not Evaluation"):
        report.plot_effects(result)
    with pytest.raises(ValueError, match="no calibration. plot_ranking serves it"):
        report.plot_calibration(evaluate(1, TRIAL, folds=2, **OPTIONS))
