"""In a notebook, a result shows as tables with the figures that it prints."""

import html
import re
from xml.etree import ElementTree

import pytest

from bjq_py import QLearner, RestrictedMean, Trial, bootstrap, evaluate, treatment_effects

from helpers.samples import one_stage_frame

N_TABLES = {
    "Evaluation": 1,
    "Effects": 2,
    "SurvivalCurves": 1,
    "Benefit": 3,
    "Calibration": 1,
    "Ranking": 1,
    "Bootstrap": 0,
}


@pytest.fixture(scope="module")
def results():
    """One of each kind, for a trial whose arm and covariate are named with HTML's tags."""
    frame = one_stage_frame(400).replace({"arm": {"B": "<b>"}}).rename(columns={"x": "<i>"})
    trial = Trial(frame, "time", "event", "arm", ["<i>"])
    learner = QLearner("linear", objective=RestrictedMean(12))
    options = {"folds": 2, "outcome_model": "linear", "random_state": 0}
    evaluation = evaluate(learner, trial, **options)
    results = [
        evaluation,
        treatment_effects(trial, objective=RestrictedMean(12), **options),
        evaluation.survival_curves([4, 8]),
        evaluation.at_stage(1),
        evaluation.calibration,
        evaluation.ranking,
        bootstrap(learner, trial, n_resamples=2, random_state=0),
    ]
    return {type(result).__name__: result for result in results}


@pytest.mark.parametrize(("name", "n_tables"), N_TABLES.items())
def test_the_html_has_the_printed_words_and_figures(results, name, n_tables):
    page = ElementTree.fromstring(results[name]._repr_html_())
    assert len(page.findall("table")) == n_tables
    assert " ".join(page.itertext()).split() == str(results[name]).split()


@pytest.mark.parametrize("name", [name for name in N_TABLES if name != "Bootstrap"])
def test_labels_are_escaped(results, name):
    page = results[name]._repr_html_()
    assert html.escape("<b>") in page
    assert not re.search("<[bi]>", page)


def test_a_tables_cells_are_the_results_figures(results):
    evaluation = results["Evaluation"]
    row = ElementTree.fromstring(evaluation._repr_html_()).find("table/tbody/tr")
    assert row.find("th").text == "regime"
    figures = [float(text) for text in re.findall(r"[\d.]+", row.find("td").text)]
    assert figures == pytest.approx([evaluation.value, *evaluation.interval], abs=0.005)


def test_the_smallest_probabilities_are_named_in_the_fields_terms(results):
    evaluation = results["Evaluation"]
    propensity, uncensored = evaluation.smallest_chances.loc[1]
    assert (
        f"\nSmallest propensity score {propensity:.2f}; smallest probability of remaining "
        f"uncensored {uncensored:.2f}.\n"
    ) in str(evaluation)
