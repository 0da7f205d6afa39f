"""The studies by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bjq_py.checks.settings import check_choice, check_count, draw_seed
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.studies import (
    bj_simulations,
    bj_trials,
    contrast_tables,
    contrast_trial,
    quality,
    weighted_tables,
)
from bjq_py.studies.base import Reproduction, Run

# A convention: enough to fill every table, and too few to judge by.
_QUICK_REPLICATES = 4


@dataclass(frozen=True)
class Study:
    """A function, what it reproduces, and the replicates that it takes by default."""

    run: Callable[[Run], Reproduction]
    title: str
    replicates: int = 0


STUDIES = {
    "boosting-table1": Study(bj_simulations.boosting_table_1, "Right decisions in one stage", 100),
    "boosting-table2": Study(bj_simulations.boosting_table_2, "Right decisions in two stages", 100),
    "boosting-table3": Study(bj_trials.table_3, "Recommendations in ACTG 175"),
    "boosting-table4": Study(bj_trials.table_4, "Who is recommended what in ACTG 175"),
    "boosting-table5": Study(bj_trials.table_5, "Second-stage recommendations in CALGB 8923"),
    "boosting-table6": Study(bj_trials.table_6, "First-stage recommendations in CALGB 8923"),
    "boosting-figure1": Study(bj_simulations.boosting_figure_1, "Q-values in one stage"),
    "boosting-figure2": Study(bj_simulations.boosting_figure_2, "Q-values of treatment sequences"),
    "boosting-censoring": Study(bj_simulations.censoring, "From 10% to 90% censoring", 50),
    "linear-table1": Study(bj_simulations.linear_table_1, "Right decisions in one stage", 50),
    "linear-table2": Study(bj_simulations.linear_table_2, "Right decisions in two stages", 50),
    "linear-figure2": Study(bj_simulations.linear_figure_2, "Q-values in one stage"),
    "linear-figure3": Study(bj_simulations.linear_figure_3, "Q-values of treatment sequences"),
    "linear-figure4": Study(bj_trials.figure_4, "Observed and imputed survival in ACTG 175"),
    "contrast-table1": Study(contrast_tables.table_1, "Survival and competing risks", 40),
    "contrast-observational": Study(
        contrast_tables.observational, "Confounded treatment, by sample size", 40
    ),
    "contrast-three-arms": Study(contrast_tables.three_arms, "Three arms, both bounds", 40),
    "contrast-actg175": Study(contrast_trial.actg175, "Survival under each rule in ACTG 175"),
    "weighted-table1": Study(weighted_tables.table_1, "Regrets with the censoring as printed", 30),
    "weighted-table4": Study(weighted_tables.table_4, "Regrets with 30% censored", 30),
    "weighted-table5": Study(weighted_tables.table_5, "Regrets with 60% censored", 30),
    "weighted-actg175": Study(weighted_tables.actg175, "Held-out value in ACTG 175", 5),
    "quality-table1": Study(quality.table_1, "Coverage of 90% intervals", 400),
    "quality-table2": Study(quality.table_2, "The same with 2000 patients", 100),
    "quality-calibration": Study(quality.calibration, "Resample sizes with 300 patients", 100),
    "quality-figure1": Study(quality.figure_1, "True and estimated threshold planes"),
}


def reproduce(
    name: str,
    *,
    quick: bool = False,
    replicates: int | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Reproduction:
    """Reproduce a table or a figure of one of the papers behind this library.

    Parameters
    ----------
    name : str
        Such as ``"boosting-table1"``. ``bjq reproduce`` lists them all.
    quick : bool, default=False
        Simulate only four replicates.
    replicates : int, optional
        By default, as many as ``bjq reproduce`` lists, which is often fewer than the paper's.
    random_state : int or NumPy generator, default=0
    n_jobs : int, optional
        Workers for the replicates. The result does not depend on it.

    Returns
    -------
    Reproduction

    Examples
    --------
    >>> from bjq_py import reproduce
    >>> study = reproduce("linear-table1", quick=True)
    >>> "linear-table1" in str(study)
    True
    """
    check_choice("name", name, STUDIES)
    study = STUDIES[name]
    count = min(study.replicates, _QUICK_REPLICATES) if quick else study.replicates
    if replicates is not None:
        check_count("replicates", replicates, least=2)
        if quick or not study.replicates:
            raise ValueError(f"replicates= cannot be used with {'quick' if quick else name}.")
        count = replicates
    with located(ignore=(DataWarning,)):
        result = study.run(Run(count, draw_seed(random_state), n_jobs))
    return replace(result, name=name, title=f"{name}: {study.title}", replicates=count)
