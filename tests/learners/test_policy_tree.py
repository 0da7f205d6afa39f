import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bjq_py import Incidence, PolicyTree, RestrictedMean, Stage, Trial, evaluate, report
from bjq_py.learners.policy_tree.search import best_tree, candidate_cuts
from bjq_py.plot_style import new_figure

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame


def brute_force(X, scores, depth, min_leaf):
    best = scores.sum(axis=0).max()
    for below in (column <= value for column in X.T for value in np.unique(column) if depth):
        if min(below.sum(), (~below).sum()) >= min_leaf:
            sides = (brute_force(X[s], scores[s], depth - 1, min_leaf) for s in (below, ~below))
            best = max(best, sum(sides))
    return best


def leaves(node):
    return [leaf for child in node.children for leaf in leaves(child)] or [node]


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 6), st.integers(2, 4))
def test_the_search_equals_brute_force(seed, depth, min_leaf, n_arms):
    rng = np.random.default_rng(seed)
    X = rng.integers([4, 2, 5], size=(30, 3)) / 3
    scores = rng.normal(size=(30, n_arms))
    tree = best_tree(X, scores, depth, min_leaf, max_bins=32)
    earned = scores[np.arange(30), tree.means(X).argmax(axis=1)].sum()
    assert earned == pytest.approx(brute_force(X, scores, depth, min_leaf))
    assert min(leaf.size for leaf in leaves(tree)) >= min_leaf
    assert len(leaves(tree)) <= 2**depth


def test_cuts_are_round_and_lie_between_the_values():
    assert list(candidate_cuts(np.array([0.98, 1.04, 2016, 2017]), 32)) == [1, 1000, 2016]
    assert list(candidate_cuts(np.arange(1.0, 101), 4)) == [25, 50, 75]


def checkerboard(n=1500):
    """No single split helps: the best arm is A or B by the sides of both covariates, or else C."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(4, 8, n) * 10, "site": rng.choice(["in", "out"], n)})
    old = frame["age"] > 50
    inside = frame["site"] == "in"
    frame["best"] = np.select([old == inside, old], ["A", "B"], "C")
    frame["arm"] = rng.choice(list("ABC"), n)
    death = rng.exponential(3 + 9 * (frame["arm"] == frame["best"]))
    censoring = rng.uniform(0, 40, n)
    return frame.assign(
        z=rng.normal(size=n), time=np.minimum(death, censoring), event=death < censoring
    )


def test_it_finds_what_a_greedy_tree_cannot_and_says_it_in_the_users_words():
    frame = checkerboard()
    tree = PolicyTree(objective=RestrictedMean(12), random_state=0).fit(
        one_stage(frame, ["age", "site", "z"])
    )
    assert (tree.recommend(frame) == frame["best"]).all()
    sizes = frame.groupby([frame["age"] > 50, "site"]).size().tolist()
    assert str(tree).splitlines()[1:] == [
        "If age <= 50:",
        f"    If site is in: give C ({sizes[0]} patients)",
        f"    If site is out: give A ({sizes[1]} patients)",
        "If age > 50:",
        f"    If site is in: give A ({sizes[2]} patients)",
        f"    If site is out: give B ({sizes[3]} patients)",
    ]
    drawn = {text.get_text() for text in report.plot_tree(tree, ax=new_figure()[1][0]).texts}
    assert {"age > 50", "site is out", f"give B\n{sizes[3]} patients"} < drawn


def test_lower_incidence_is_better():
    frame = checkerboard().assign(event=lambda f: f["event"] * 1)
    tree = PolicyTree(objective=Incidence(6), random_state=0).fit(one_stage(frame, ["age", "site"]))
    assert (tree.recommend(frame) == frame["best"]).all()


def test_each_set_of_open_arms_has_its_own_tree():
    frame = two_stage_frame()
    tree = PolicyTree(1, random_state=0).fit(two_stage(frame))
    second = tree.recommend(frame, stage=2)
    assert set(second[frame["first"] == "B"].dropna()) == {"E"}
    assert set(second[frame["first"] == "A"].dropna()) <= {"C", "D"}
    assert "If first is B: give E" in str(tree)


def test_with_no_depth_or_no_covariates_everyone_gets_one_arm():
    frame = one_stage_frame().assign(time=lambda f: f["time"] * np.where(f["arm"] == "B", 3, 1))
    for tree, covariates in [
        (PolicyTree(0), ["x"]),
        (PolicyTree(), []),
        (PolicyTree(min_leaf=121), ["x"]),
    ]:
        assert str(tree.fit(one_stage(frame, covariates))).endswith(
            "Give everyone B (240 patients)."
        )


def test_the_report_hides_a_tree_that_does_not_help(tmp_path):
    trial = one_stage(checkerboard(600), ["age", "site"])
    objective = RestrictedMean(12)
    full, small = (PolicyTree(depth, objective=objective, random_state=0) for depth in (2, 1))
    first, second = (evaluate(each, trial, folds=2, random_state=0) for each in (full, small))
    simple = {"tree": small.fit(trial), "tree_evaluation": second}
    report.write_report(tmp_path / "r.html", full.fit(trial), trial, first, **simple)
    assert first.value > second.value
    # One question cannot read a checkerboard.
    assert "has not earned its splits" in (tmp_path / "r.html").read_text()


def test_bad_settings_and_too_large_a_search():
    trial = one_stage(one_stage_frame())
    with pytest.raises(ValueError, match="min_leaf must be a whole number of at least 1"):
        PolicyTree(min_leaf=0).fit(trial)
    with pytest.raises(ValueError, match="depth 7 over 5 covariates would take too long"):
        PolicyTree(7).fit(trial)
    with pytest.raises(ValueError, match="WeightedQLearner serves"):
        PolicyTree().fit(Trial.from_outcomes(trial.frame, ["time"], [Stage("arm")]))
