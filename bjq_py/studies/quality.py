"""The simulation of Johnson (2016), with rates of our own."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.inference.resampling.thresholds import ResampleSize, threshold_analysis
from bjq_py.plot_style import new_figure
from bjq_py.report.plots.thresholds import plot_thresholds
from bjq_py.studies.base import Reproduction, Run
from bjq_py.trial.objectives.utilities import QualityAdjusted
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

OBJECTIVE = QualityAdjusted(5, [{"a1": 1, "a2": 1}, {"b1": 0.8, "b2": 0.6}])
# The share of the patients who respond. ``_DESIGN`` states this design to the reader.
_RESPONDING = 0.45
# Means of exponential times: to death with no response, to response, and after it on each arm.
_MEANS = pd.DataFrame(
    [[1.5, 1.0, 3.0, 2.0], [2.0, 0.8, 1.5, 3.5]], ["a1", "a2"], ["death", "response", "b1", "b2"]
)
# Censoring is uniform up to this time.
_LAST_CENSORING = 20
_PROFILES: dict[str, tuple[int, dict[str, Any]]] = {
    "b1 against b2, after a1": (2, {"first": "a1", "start": 1.0}),
    "b1 against b2, after a2": (2, {"first": "a2", "start": 1.0}),
    "a1 against a2": (1, {}),
}
# By patients: the least and the greatest coverage in the paper's table, away from zero weights.
# Fewer than the paper's 500, to keep the study's time down.
_RESAMPLES = 200
_PUBLISHED = {
    1000: [(0.812, 0.930), (0.901, 0.930), (0.907, 0.918)],
    2000: [(0.687, 0.934), (0.877, 0.933), (0.901, 0.917)],
}
# By stage, the paper's resample sizes as shares of the patients.
_PAPERS_M = {1: 0.85, 2: 0.8}
_DESIGN = (
    "The paper omits its exponential rates. Our means are, on a1 and a2: 1.5 and 2 to death with "
    "no response, 1 and 0.8 to response, 3 and 1.5 on b1, and 2 and 3.5 on b2. 45% respond, "
    "censoring is uniform up to 20, the horizon is 5, and stage 2 is for a response at time 1. "
    "Stage 1 uses the weights 0.8 and 0.6 for b1 and b2."
)


def table_1(run: Run) -> Reproduction:
    """Table 1 of Johnson (2016): coverage over a grid of weights, with 1000 patients."""
    return _coverage_table(run, 1000)


def table_2(run: Run) -> Reproduction:
    """Table 2 of Johnson (2016): coverage with the caption's 2000 patients. The text says 200."""
    return _coverage_table(run, 2000)


def calibration(run: Run) -> Reproduction:
    """Coverage with our resample size m and with the paper's, in trials of 300 patients."""
    summaries = {
        name: _away_from_zero(_coverage(run, 300, papers_m))
        for name, papers_m in {"from the data": False, "the paper's": True}.items()
    }
    note = (
        "The paper gives no table, but says that m = 255 at stage 1 and 240 at stage 2 keep the "
        f"coverage at 90%, with times like those of its trial, which it does not list. {_DESIGN}"
    )
    return Reproduction(note, {"away from zero weights": pd.concat(summaries, names=["m"])})


def _coverage_table(run: Run, n: int) -> Reproduction:
    covered = _coverage(run, n, papers_m=False)
    summary = _away_from_zero(covered)
    summary[["paper's min", "paper's max"]] = _PUBLISHED[n]
    note = (
        f"With {n} patients and {_RESAMPLES} resamples; the paper has 5000 replicates of 500. "
        f"{_DESIGN} m is chosen from the data, where the paper fixes it at 85% of the patients at "
        "stage 1 and 80% at stage 2."
    )
    tables = {"away from zero weights": summary, "coverage": covered.unstack()}
    return Reproduction(note, tables)


def _coverage(run: Run, n: int, papers_m: bool) -> pd.Series:
    covered = run.simulate(partial(_covered, n, papers_m)).mean()
    return covered.rename_axis(["contrast", "weight", "other weight"])


def _away_from_zero(covered: pd.Series) -> pd.DataFrame:
    inner = covered.drop(0.0, level="weight").drop(0.0, level="other weight")
    return inner.groupby("contrast").agg(["min", "mean", "max"]).loc[list(_PROFILES)]


def figure_1(run: Run) -> Reproduction:
    """Figure 1 of Johnson (2016): the threshold planes, true and estimated from 300 patients."""
    trial = simulate(300, run.seed)
    figure, panels = new_figure(3, 2, size=(3.7, 4.0))
    for row, (name, (stage, patient)) in enumerate(_PROFILES.items()):
        found = threshold_analysis(trial, OBJECTIVE, patient, stage=stage, random_state=run.seed)
        contrast = true_contrast(stage, patient, found["weight"], found["other_weight"])
        at_0, at_1 = (true_contrast(stage, patient, found["weight"], other) for other in (0, 1))
        truth = found.assign(low=contrast, high=contrast, indifferent_at=at_0 / (at_0 - at_1))
        plot_thresholds(truth, ax=panels[2 * row]).set_title(f"{name}: true", fontsize="medium")
        plot_thresholds(found, ax=panels[2 * row + 1]).set_title("estimated", fontsize="medium")
    return Reproduction(
        f"Maps in place of the paper's surfaces. {_DESIGN}", figures={"figure": figure}
    )


def simulate(n: int, seed: int) -> Trial:
    """Simulate the two-stage trial."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(2, size=(2, n))
    responds = rng.random(n) < _RESPONDING
    times = rng.exponential(_MEANS.to_numpy()[first])
    death = np.where(responds, times[:, 1] + times[np.arange(n), 2 + second], times[:, 0])
    censoring = rng.uniform(0, _LAST_CENSORING, n)
    reached = responds & (times[:, 1] < censoring)
    frame = pd.DataFrame(
        {
            "first": _MEANS.index[first],
            "start": np.where(reached, times[:, 1], np.nan),
            "second": _MEANS.columns[2 + second].where(reached),
            "time": np.minimum(death, censoring),
            "event": death <= censoring,
        }
    )
    return Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])


def true_q(first: str, weight: Any) -> Any:
    """The true first-stage Q-value of an arm with this weight."""
    means = _MEANS.loc[first]
    horizon = OBJECTIVE.horizon
    # Times of response at evenly spaced quantiles, which integrate by the midpoint rule.
    start = -means["response"] * np.log((np.arange(4000) + 0.5) / 4000)
    left = np.maximum(horizon - start, 0)
    later = np.max([u * _restricted(means[b], left) for b, u in OBJECTIVE.utilities[1].items()], 0)
    first_stage = _restricted(means[["death", "response"]], horizon)
    return weight * (first_stage @ [1 - _RESPONDING, _RESPONDING]) + _RESPONDING * later.mean()


def true_contrast(stage: int, patient: dict[str, Any], weight: Any, other_weight: Any) -> Any:
    """The first arm's true Q-value less the second's."""
    if stage == 1:
        return true_q("a1", weight) - true_q("a2", other_weight)
    by_arm = _restricted(_MEANS.loc[patient["first"]], OBJECTIVE.horizon - patient["start"])
    return weight * by_arm["b1"] - other_weight * by_arm["b2"]


def _restricted(mean: Any, horizon: Floats | float) -> Any:
    """The restricted mean of an exponential time: mean * (1 - exp(-horizon / mean))."""
    return -mean * np.expm1(-horizon / mean)


def _covered(n: int, papers_m: bool, seed: int) -> dict[Any, float]:
    trial = simulate(n, seed)
    covered: dict[Any, float] = {}
    for name, (stage, patient) in _PROFILES.items():
        m: ResampleSize = round(_PAPERS_M[stage] * n) if papers_m else "auto"
        found = threshold_analysis(
            trial,
            OBJECTIVE,
            patient,
            stage=stage,
            grid=6,
            m=m,
            n_resamples=_RESAMPLES,
            random_state=seed,
        )
        truth = true_contrast(stage, patient, found["weight"], found["other_weight"])
        inside = truth.between(found["low"], found["high"]).astype(float)
        points = zip(found["weight"], found["other_weight"], strict=True)
        covered |= {(name, *point): each for point, each in zip(points, inside, strict=True)}
    return covered
