"""Policies, followed backward through one fold's stages."""

from collections.abc import Sequence

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.nuisance.scores import ContinuationValue, FoldStage, StageOutcomes

# Each stage's choice of arms, or None for those that were given.
Choices = Sequence[Ints | None]


class PolicyScorer:
    """Policies that end alike share their later stages' models. Stages count from 0."""

    def __init__(self, stages: Sequence[FoldStage]) -> None:
        self.stages = stages
        self._known: dict[tuple[object, ...], StageOutcomes] = {}

    def outcomes(self, choices: Choices, k: int, origin: int = 0) -> StageOutcomes:
        """Those of stage k, counted from the decision ``origin``, if the later choices follow."""
        key = k, origin, *(b"" if each is None else each.tobytes() for each in choices[k + 1 :])
        if key not in self._known:
            later = self.value(choices, k + 1, origin) if k + 1 < len(self.stages) else None
            self._known[key] = self.stages[k].outcomes(later, origin)
        return self._known[key]

    def value(self, choices: Choices, k: int = 0, origin: int = 0) -> ContinuationValue:
        """What each patient is worth under the choices from stage k on."""
        return self.stages[k].follow(self.outcomes(choices, k, origin), choices[k])

    def stakes(self, policy: Sequence[Ints], rows: Sequence[Ints]) -> list[Floats]:
        """By stage, patient and arm: the change in the score if only that choice were changed.

        ``rows`` has the patients who reached each stage.
        """
        counts, stakes = np.ones(len(rows[0])), list[Floats]()
        for k, (stage, choice) in enumerate(zip(self.stages, policy, strict=True)):
            scores = (
                stage.scores(self.outcomes(policy, k)) - stage.before_horizon[:, None] * stage.costs
            )
            change = np.nan_to_num(scores - scores[np.arange(len(choice)), choice, None])
            stakes.append(counts[rows[k], None] * change)
            counts[rows[k]] *= stage.onward_weight(choice)
        return stakes
