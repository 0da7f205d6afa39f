"""Choi, Lee and Choi's analysis of ACTG 175."""

from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.messages import listing
from bjq_py.datasets import load_actg175
from bjq_py.inference.value.evaluate import evaluate
from bjq_py.learners.classification.contrast import ContrastLearner
from bjq_py.plot_style import colour, dashes, new_figure
from bjq_py.report.plots.curves import draw_curve
from bjq_py.studies.base import Reproduction, Run
from bjq_py.studies.contrast_tables import METHODS
from bjq_py.survival.censored import Censored
from bjq_py.survival.residuals import residual_distribution
from bjq_py.trial.objectives.survival import SurvivalAt
from bjq_py.trial.trial import Trial

_COVARIATES = ["age", "cd40", "karnof", "gender", "wtkg", "preanti"]
# The paper's horizon.
_DAYS = 1000
_RULES: dict[str, dict[str, Any]] = {
    **METHODS,
    "PDWL2": {"pseudo_values": "cox"},
    "MDWL": {"penalty": "l2", "bound": "lower"},
}
# The survival that the paper says PDWL exceeds.
_PAPERS_PDWL = 0.83
_PUBLISHED = {
    "as randomized": "below 0.80",
    "OWL": "below 0.80",
    "PDWL": f"above {_PAPERS_PDWL}",
    "PDWL2": f"above {_PAPERS_PDWL}",
    "MDWL": "highest",
}


def actg175(run: Run) -> Reproduction:
    """Figure 4: survival on each arm, and under each rule."""
    frame = load_actg175()
    figure, (by_arm, by_rule) = new_figure(1, 2, size=(4.8, 4), sharey=True)
    for arm, on_arm in frame.groupby("arms"):
        draw_curve(by_arm, _times(on_arm), color=colour(arm), linestyle=dashes(arm), label=arm)
    rows: dict[str, dict[str, Any]] = {
        "as randomized": {"in-sample": _survival(frame.query("arms in (1, 2)"))}
    }
    for j, (method, options) in enumerate(_RULES.items()):
        patients = frame[frame["arms"].isin([1, 2, 3] if method == "MDWL" else [1, 2])]
        trial = Trial(patients, time="days", event="cens", treatment="arms", covariates=_COVARIATES)
        learner = ContrastLearner(objective=SurvivalAt(_DAYS), random_state=run.seed, **options)
        result = evaluate(learner, trial, random_state=run.seed)
        recommended = learner.fit(trial).recommend(trial)
        agreed = patients[recommended == patients["arms"]]
        draw_curve(by_rule, _times(agreed), color=colour(j), linestyle=dashes(j), label=method)
        rows[method] = {
            "in-sample": _survival(agreed),
            "arms used": recommended.nunique(),
            "held out": result.value,
            "std_error": result.std_error,
            "best single arm": result.value - result.gain,
            "gain at least": result.gain_interval[0],
        }
    for ax, title in ((by_arm, "arm"), (by_rule, "patients who got the rule's arm")):
        ax.set(xlabel="days", xlim=(0, _DAYS), ylim=(0.6, 1))
        ax.legend(frameon=False, title=title, loc="lower left")
    by_arm.set(ylabel="share without the event")
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(1, "paper", [_PUBLISHED.get(method, "") for method in rows])
    note = (
        "Arm 1 against arm 2, and with MDWL arms 1 to 3. PDWL2 has Cox-weighted pseudo-values. "
        f"{verdict(table)}"
    )
    return Reproduction(note, {f"survival at {_DAYS}": table}, {"figure": figure})


def verdict(table: pd.DataFrame) -> str:
    """What the table says of the paper's figure, and of the rules' worth."""
    ours = table.loc["PDWL", "in-sample"]
    better = table.index[table["gain at least"] > 0]
    agreement = f"where the paper has above {_PAPERS_PDWL}. We do not know the cause"
    if ours > _PAPERS_PDWL:
        agreement = "as in the paper"
    elif table.loc["PDWL", "arms used"] == 1:
        agreement += (
            " in full: our tuned penalty leaves a rule that gives everyone one arm, and DWL, which "
            f"keeps the covariates, gives {table.loc['DWL', 'in-sample']:.3f}"
        )
    return (
        f"Judged on the patients it was learned from, PDWL gives {ours:.3f}, {agreement}. Held "
        f"out, the rules shown to beat the best single arm are: "
        f"{listing(list(better), most=len(table)) if len(better) else 'none'}."
    )


def _times(patients: pd.DataFrame) -> Censored:
    return Censored.from_events(patients["days"].to_numpy(float), patients["cens"].to_numpy(bool))


def _survival(patients: pd.DataFrame) -> float:
    curve = residual_distribution(_times(patients))
    return float(np.sum(curve.masses[curve.values > _DAYS]))
