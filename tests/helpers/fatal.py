"""A learner that kills one worker process."""

import os
import signal
from pathlib import Path

from bjq_py import QLearner


class FatalOnce(QLearner):
    """The first process but the ``spared`` one to fit it writes its number in a file, and dies."""

    def __init__(self, spared, file, *, objective=None, random_state=None):
        super().__init__(objective=objective, random_state=random_state)
        self.spared = spared
        self.file = file

    def fit(self, trial):
        if os.getpid() != self.spared and not Path(self.file).exists():
            Path(self.file).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(trial)
