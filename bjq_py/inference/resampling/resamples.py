"""Resample patients, and choose how many (docs/methods.md, "The bootstrap")."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar

import numpy as np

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

# The pilot only needs standard errors, and this many give them to about a tenth.
_PILOT_RESAMPLES = 50
# The next two are the tuning of Chakraborty, Laber and Zhao (2013).
# The critical value of a two-sided test at the level 0.001.
_NEAR_INDIFFERENCE = 3.29
# It keeps m at least n^(1 / 1.1).
_ALPHA = 0.1


def resample(
    statistic: Callable[[Ints], _Statistic],
    sample: SamplingDesign,
    *,
    m: int,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> tuple[list[_Statistic], list[str]]:
    """The statistic of each resample of about m rows, and the errors of those that failed."""
    check_count("n_resamples", n_resamples, least=2)
    task = partial(_one_resample, statistic, sample, m)
    seeds = np.random.SeedSequence(seed).spawn(n_resamples)
    results = run_tasks(task, seeds, n_jobs, "resample")
    statistics = [result for result in results if not isinstance(result, str)]
    errors = [result for result in results if isinstance(result, str)]
    if errors:
        commonest, _ = Counter(errors).most_common(1)[0]
        failed = f"{len(errors)} of {counted(n_resamples, 'resample')} failed"
        if len(errors) > len(statistics):
            raise ValueError(f"{failed}, mostly with: " + commonest)
        warn(
            f"{failed} and are left out, so intervals may be too narrow. For example: " + commonest,
            kind="failed resamples",
            size=len(errors),
        )
    return statistics, errors


def resample_size(m: ResampleSize, n: int, later_leads: Callable[[], list[Floats]]) -> int:
    """Check the size m of a resample of n patients, or choose it.

        m = n^(1 - alpha p / (1 + alpha))      (Chakraborty, Laber and Zhao 2013)

    p is the largest share, over the later stages, of patients whose best arm has no clear lead.
    ``later_leads`` gives each later stage's ``leads``, from the whole trial and a pilot.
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
        by_stage = later_leads()
    shares_indifferent = []
    for by_fit in by_stage:
        std_error = np.nanstd(by_fit[1:], axis=0)
        shares_indifferent.append(np.mean(by_fit[0] <= _NEAR_INDIFFERENCE * std_error))
    p = max(shares_indifferent, default=0.0)
    return round(n ** (1 - _ALPHA * p / (1 + _ALPHA)))


def later_choices(trial: Trial, k: int) -> list[int]:
    """The positions of the stages after k that have more than one arm."""
    return [j for j in range(k + 1, len(trial.stages)) if len(trial.timelines[j].arms) > 1]


def pilot_resamples(
    statistic: Callable[[Ints], _Statistic], trial: Trial, *, seed: int, n_jobs: int | None
) -> list[_Statistic]:
    """The statistic of a few ordinary resamples, which are not those that ``seed`` itself gives."""
    statistics, _ = resample(
        statistic,
        trial.sample,
        m=len(trial),
        n_resamples=_PILOT_RESAMPLES,
        seed=seed + 1,
        n_jobs=n_jobs,
    )
    return statistics


def leads(q_values: Floats) -> Floats:
    """The Q-value of the first fit's best arm less that of its next best, by fit and patient.

    ``q_values`` is by fit, patient and arm. Patients who have no choice are left out.
    """
    has_choice = np.isfinite(q_values[0]).sum(axis=1) > 1
    q_values = q_values[:, has_choice]
    best_two = np.argsort(-q_values[0], axis=1)[None, :, :2]
    top = np.take_along_axis(q_values, best_two, axis=2)
    return top[..., 0] - top[..., 1]


def _one_resample(
    statistic: Callable[[Ints], _Statistic],
    sample: SamplingDesign,
    m: int,
    seed: np.random.SeedSequence,
) -> _Statistic | str:
    """The statistic of one resample, or the message of the error that it met."""
    try:
        # What is amiss with the data was said of the whole trial.
        with located(ignore=(DataWarning,)):
            rows = sample.draw(m, np.random.default_rng(seed))
            return statistic(rows)
    except (ValueError, np.linalg.LinAlgError) as error:
        return message_of(error)
