"""``bjq analyze``."""

import argparse

from bjq_py.cli.cohort import Cohort
from bjq_py.cli.command import Command
from bjq_py.cli.plan import read_stages
from bjq_py.cli.settings import make_learner, make_objective


def run(options: argparse.Namespace) -> int:
    """Learn a regime from a file, evaluate it, and write the results."""
    command = Command(options)
    plan = command.plan
    stages = read_stages(plan)
    with command.step(f"Reading {options.file}"):
        cohort = Cohort.read(options.file, plan, stages)
        objective = make_objective(plan, cohort.trial)
        learner = make_learner(plan, cohort.trial)
    analysis = command.analyze(
        "Evaluating the learner on held-out patients, and fitting it to all",
        cohort,
        learner,
        objective,
    )
    command.write(analysis)
    print(analysis.to_json() if options.json else analysis)
    return 0
