"""A learner's errors name their remedy as it is written in Python, and on the command line."""

import pytest

from bjq_py import Incidence, OutcomeWeightedLearner, PolicyTree, QLearner, RestrictedMean
from bjq_py.checks.phrases import message_of, worded

from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame()
OBJECTIVE = RestrictedMean(12)


@pytest.mark.parametrize(
    ("learner", "trial", "python", "flags"),
    [
        (
            QLearner(objective=Incidence(8)),
            one_stage(FRAME, causes=[1]),
            ". ContrastLearner can.",
            ". Use --learner ContrastLearner.",
        ),
        (
            OutcomeWeightedLearner(objective=OBJECTIVE),
            one_stage(FRAME.assign(arm=FRAME["site"]), ["x"]),
            "use ContrastLearner, or QLearner('forest').",
            "use --learner ContrastLearner, or --model forest.",
        ),
        (
            OutcomeWeightedLearner(objective=OBJECTIVE, bandwidth=1),
            one_stage(FRAME),
            "belongs to kernel='gaussian'.",
            "belongs to --set kernel=gaussian.",
        ),
        (
            PolicyTree(9, objective=OBJECTIVE, random_state=0),
            one_stage(FRAME),
            "Lower max_depth or max_bins, or use fewer covariates.",
            "Lower --set max_depth or --set max_bins, or use fewer covariates.",
        ),
    ],
)
def test_both_wordings(learner, trial, python, flags):
    with pytest.raises(ValueError, match=r"\.$") as caught:
        learner.fit(trial)
    assert str(caught.value).endswith(python)
    assert worded(message_of(caught.value), "flags").endswith(flags)
