"""A regime's summary, and a fitted learner, as a notebook shows them."""

import numpy as np
import pytest
from sklearn import config_context

from bjq_py import ContrastLearner, QLearner, RestrictedMean

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame

pytestmark = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
OBJECTIVE = RestrictedMean(12)


@pytest.fixture(scope="module")
def trial():
    """An arm and a covariate whose names are markup."""
    frame = one_stage_frame().rename(columns={"x": "<i>"})
    frame["arm"] = frame["arm"].replace("B", "<b>")
    frame.loc[:4, "z"] = np.nan
    return one_stage(frame, ["<i>", "z"])


@pytest.fixture(scope="module")
def regime(trial):
    return QLearner("linear", objective=OBJECTIVE, random_state=0).fit(trial)


def test_the_summary_is_a_table_of_the_arms_and_one_of_their_patients(trial, regime):
    page = regime.summary()._repr_html_()
    n_treated = (trial.frame["arm"] == "<b>").sum()
    assert page.count("<table") == 2
    assert f"<th>&lt;b&gt;</th><td>{n_treated}</td>" in "".join(page.split())
    assert "<th>&lt;i&gt;</th>" in page
    assert "<p>Stage 1, arm: 240 patients</p>" in page
    assert "for 5.</p>" in page
    assert "Only a held-out evaluation" in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_a_rule_takes_the_place_of_the_average_patients(trial):
    learner = ContrastLearner(objective=OBJECTIVE, random_state=0).fit(trial)
    page = learner.summary()._repr_html_()
    assert page.count("<table") == 1
    assert "if &lt;i&gt; &lt;= " in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_each_stage_has_its_heading():
    learner = QLearner("linear", objective=OBJECTIVE).fit(two_stage(two_stage_frame()))
    page = learner.summary()._repr_html_()
    assert page.index("<p>Stage 1, first: ") < page.index("<p>Stage 2, second: ")


def test_a_fitted_learner_shows_its_summary_and_then_its_settings(regime):
    bundle = regime._repr_mimebundle_(include=None, exclude=None)
    summary = regime.summary()._repr_html_()
    assert bundle["text/html"].startswith(summary)
    assert "QLearner" in bundle["text/html"].removeprefix(summary)
    assert bundle["text/plain"] == repr(regime)


def test_an_unfitted_learner_shows_only_its_settings():
    assert "Objective:" not in QLearner()._repr_mimebundle_()["text/html"]


def test_a_notebook_that_is_set_to_text_gets_no_html(regime):
    with config_context(display="text"):
        assert list(regime._repr_mimebundle_()) == ["text/plain"]
