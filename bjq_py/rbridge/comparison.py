"""Python against R on the user's own trial."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.settings import draw_seed
from bjq_py.checks.warning import located
from bjq_py.compat import Bujar
from bjq_py.exceptions import DataWarning
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.rbridge.model import RBujar
from bjq_py.rbridge.session import require_packages
from bjq_py.trial.follow_up.support import settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.folds import split
from bjq_py.trial.trial import Trial, check_trial

_IN_SAMPLE = "in-sample"


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """How Python's and R's bujar differ on one trial. It prints as text.

    Attributes
    ----------
    fits : DataFrame
        By sample ("in-sample" or a fold), stage and arm: the largest difference in bujar's
        ``predictions`` for that sample's patients and in its ``coefficients``, each side's
        ``contype`` and number of ``passes``, and whether they had the ``same_mselect``.
    decisions : DataFrame
        By stage, in-sample and cross-validated: the number of ``patients``, the largest difference
        in their ``q_values``, and the share with the ``same_recommendation``.
    seconds : Series
        The time that each side spent fitting.
    objective : RestrictedMean, SurvivalAt or GeometricMean

    Examples
    --------
    >>> from bjq_py import datasets, rbridge
    >>> comparison = rbridge.compare_with_r(datasets.actg175_trial())  # doctest: +SKIP
    >>> comparison.fits  # doctest: +SKIP
    """

    fits: pd.DataFrame
    decisions: pd.DataFrame
    seconds: pd.Series
    objective: Objective

    def __repr__(self) -> str:
        fits = self.fits
        same_end = (fits["contype_python"] == fits["contype_r"]) & fits["same_mselect"]
        largest = fits[["predictions", "coefficients"]].max().dropna()
        return "\n".join(
            [
                f"Python against R's bujar, for the {self.objective}",
                self.decisions.to_string(formatters={"q_values": "{:.1e}".format}),
                *(f"Largest difference in {name}: {gap:.1e}" for name, gap in largest.items()),
                f"Fits with the same ending and step counts: {same_end.sum()} of {len(fits)}",
                f"Fitting took {self.seconds['python']:.2f} s in Python "
                f"and {self.seconds['r']:.2f} s in R.",
            ]
        )


def compare_with_r(
    trial: Trial,
    *,
    objective: Objective | None = None,
    folds: Any = 5,
    random_state: Any = 0,
    **arguments: Any,
) -> Comparison:
    """Learn a regime with Python's bujar and with R's, in-sample and on the same folds.

    Parameters
    ----------
    trial : Trial
    objective : RestrictedMean, SurvivalAt or GeometricMean, optional
        As for ``QLearner``.
    folds : int, array of shape (n_patients,) or scikit-learn splitter, default=5
        The number of folds, or each patient's fold.
    random_state : int or NumPy generator, default=0
        Seeds the folds and the imputation of covariates, alike for both sides.
    **arguments
        ``scale`` and bujar's arguments, as for ``RBujar``.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from bjq_py import datasets, rbridge
    >>> print(rbridge.compare_with_r(datasets.actg175_trial(), tuning=False))  # doctest: +SKIP
    """
    check_trial(trial, "compare_with_r")
    require_packages("bujar")
    seed = draw_seed(random_state)
    objective = settle_objective(objective, trial)
    models = {"python": Bujar(**arguments), "r": RBujar(**arguments)}
    samples = {_IN_SAMPLE: (trial, trial)}
    for number, (training, held_out) in enumerate(split(trial, folds, seed), start=1):
        samples[f"fold {number}"] = trial.take(training), trial.take(held_out)

    seconds = dict.fromkeys(models, 0.0)
    fits = []
    patients = []
    for sample, (training_part, tested) in samples.items():
        regimes = []
        for side, model in models.items():
            # What is amiss with the data is said once, not for each side and fold.
            quiet = () if (sample, side) == (_IN_SAMPLE, "python") else (DataWarning,)
            learner = QLearner(model, objective=objective, random_state=seed)
            with located(f"{side.capitalize()}, {sample}", ignore=quiet):
                began = time.perf_counter()
                regimes.append(learner.fit(training_part))
                seconds[side] += time.perf_counter() - began
        for k in range(len(trial.stages)):
            by_arm, by_patient = _compare_stage(*regimes, tested=tested, k=k)
            fits += [{"sample": sample, "stage": k + 1, **row} for row in by_arm]
            kind = _IN_SAMPLE if sample == _IN_SAMPLE else "cross-validated"
            patients.append(by_patient.assign(sample=kind, stage=k + 1))

    decisions = pd.concat(patients).groupby(["sample", "stage"], sort=False)
    return Comparison(
        fits=pd.DataFrame(fits).set_index(["sample", "stage", "arm"]),
        decisions=decisions.agg(
            patients=("same", "size"), q_values=("gap", "max"), same_recommendation=("same", "mean")
        ),
        seconds=pd.Series(seconds),
        objective=objective,
    )


def _compare_stage(
    *regimes: QLearner, tested: Trial, k: int
) -> tuple[Iterator[dict[str, Any]], pd.DataFrame]:
    patients = (
        regimes[0].stages_[k].history.read(tested.frame, regimes[0].objective_.cutoff, report=False)
    )
    (our_q, our_arm), (their_q, their_arm) = (r.stages_[k].rule.decide(patients) for r in regimes)
    gap = np.nanmax(abs(our_q - their_q), axis=1)
    ours, theirs = (regime.models_[k + 1] for regime in regimes)
    X = patients.features.to_numpy()
    by_arm = ({"arm": arm, **_compare_fits(ours[arm], theirs[arm], X)} for arm in ours)
    return by_arm, pd.DataFrame({"gap": gap, "same": our_arm == their_arm})


def _compare_fits(ours: Any, theirs: Any, X: np.ndarray) -> dict[str, Any]:
    coefficients = np.nan
    if hasattr(ours, "coef_"):
        differences = np.r_[ours.intercept_ - theirs.intercept_, ours.coef_ - theirs.coef_]
        coefficients = abs(differences).max()
    gaps = abs(ours.lifetimes(X).location - theirs.lifetimes(X).location)
    return {
        "predictions": gaps.max(initial=0),
        "coefficients": coefficients,
        "contype_python": ours.contype_,
        "contype_r": theirs.contype_,
        "passes_python": ours.n_iter_,
        "passes_r": theirs.n_iter_,
        "same_mselect": np.array_equal(ours.mselect_, theirs.mselect_, equal_nan=True),
    }
