"""Resample patients, and choose how many (docs/methods.md, "The bootstrap")."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar

import numpy as np
from scipy import stats

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import message_of, show
from bjq_py.checks.settings import check_count
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import DataWarning
from bjq_py.parallel import run_tasks
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.trial import Trial

_Statistic = TypeVar("_Statistic")

ResampleSize = int | Literal["auto"] | None

PILOT_RESAMPLES = 50
# The tuning of Chakraborty, Laber and Zhao: a test at the level 0.001, and m of at least n^(1/1.1).
_NEAR_INDIFFERENCE, _ALPHA = 3.29, 0.1


def resample(
    statistic: Callable[[Ints], _Statistic],
    sample: SamplingDesign,
    m: int,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> tuple[list[_Statistic], list[str]]:
    """The statistic of each resample of about m rows, and the errors of those that failed."""
    check_count("n_resamples", n_resamples, least=2)
    task = partial(_one_resample, statistic, sample, m)
    results = run_tasks(task, np.random.SeedSequence(seed).spawn(n_resamples), n_jobs, "resample")
    errors = [result for result in results if isinstance(result, str)]
    if errors:
        commonest = Counter(errors).most_common(1)[0][0]
        told = f"{len(errors)} of {counted(n_resamples, 'resample')} failed"
        if len(errors) > n_resamples / 2:
            raise ValueError(f"{told}, mostly with: " + commonest)
        warn(
            f"{told} and are left out, so intervals may be too narrow. For example: " + commonest,
            kind="failed resamples",
            size=len(errors),
        )
    return [result for result in results if not isinstance(result, str)], errors


def resample_size(m: ResampleSize, n: int, later_margins: Callable[[], list[Floats]]) -> int:
    """Check m, or choose it.

    ``later_margins`` gives, for each later stage, each patient's margin of the best arm over the
    next in the whole trial (row 0) and in some ordinary resamples.
    """
    if m is None:
        return n
    if not isinstance(m, str):
        check_count("m", m, least=2)
        if m > n:
            raise ValueError(f"m={m} is more than the {n} patients.")
        return int(m)
    if m != "auto":
        raise ValueError(f"m must be a number of patients, None for all, or 'auto', not {show(m)}.")
    with located(ignore=(DataWarning,)):
        by_stage = later_margins()
    near = [
        np.mean(each[0] <= _NEAR_INDIFFERENCE * np.nanstd(each[1:], axis=0)) for each in by_stage
    ]
    return round(n ** (1 - _ALPHA * max(near, default=0.0) / (1 + _ALPHA)))


def widening(trial: Trial, k: int, confidence: float) -> Floats:
    """By arm of a stage, the factor that makes up for percentiles from a few clusters.

    Percentiles divide the variance by n, not n - 1, and take it as known, unlike Student's t.
    """
    stage, arms = trial.timelines[k], range(len(trial.arms(k + 1)))
    if not stage.sample.clustered:
        return np.ones(len(arms))
    n = np.maximum([len(np.unique(stage.sample.cluster[stage.arm == arm])) for arm in arms], 2)
    level = (1 + confidence) / 2
    return np.sqrt(n / (n - 1)) * stats.t.ppf(level, n - 1) / stats.norm.ppf(level)


def margins(q_values: Floats) -> Floats:
    """The first fit's best arm less its next best, by fit and by patient who has a choice."""
    q_values = q_values[:, np.isfinite(q_values[0]).sum(axis=1) > 1]
    ranked = np.argsort(-q_values[0], axis=1)[None, :, :2]
    return -np.diff(np.take_along_axis(q_values, ranked, axis=2))[..., 0]


def _one_resample(
    statistic: Callable[[Ints], _Statistic],
    sample: SamplingDesign,
    m: int,
    seed: np.random.SeedSequence,
) -> _Statistic | str:
    try:
        # What is amiss with the data was said of the whole trial.
        with located(ignore=(DataWarning,)):
            return statistic(sample.draw(m, np.random.default_rng(seed)))
    except (ValueError, np.linalg.LinAlgError) as error:
        return message_of(error)
