"""Survival curves by arm."""

from typing import Any

import numpy as np

from bjq_py.checks.messages import listing, located, show
from bjq_py.checks.settings import draw_seed
from bjq_py.exceptions import DataWarning
from bjq_py.models.names import ModelLike, outcome_model
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.report.style import axes, colour, dashes, plain
from bjq_py.survival.censored import Censored
from bjq_py.survival.residuals import residual_distribution
from bjq_py.trial.objectives import GeometricMean
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial


def plot_survival(
    trial: Trial, imputed_by: ModelLike | None = None, *, random_state: Any = 0, ax: Any = None
) -> Any:
    """Draw the Kaplan-Meier curve of each first-stage arm.

    Parameters
    ----------
    trial : Trial
    imputed_by : str or outcome model, optional
        Adds, dashed, the curves of the times as this model imputes them. Imputed times are means,
        so those curves are too steep to be estimates of survival.
    random_state : int or NumPy generator, default=0
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_trial(trial, "plot_survival")
    ax, first, imputed = axes(ax), trial.timelines[0], None
    if imputed_by is not None:
        seed = draw_seed(random_state)
        fitter = ArmFitter(outcome_model(imputed_by, seed), False, 0, first.arms)
        with located(ignore=(DataWarning,)):
            features = Training.of(trial, GeometricMean(), seed).patients[0].features
            imputed = fitter.fit_durations(features, trial.follow_up)[1]
    observed = trial.sample.censored(trial.follow_up.end, trial.follow_up.died)
    for code, label in enumerate(first.arms):
        own = first.arm == code
        style = {"color": colour(code), "linestyle": dashes(code * (imputed is None))}
        draw_curve(ax, observed.take(own), label=plain(label), **style)
        if imputed is not None:
            style = {"color": colour(code), "linestyle": "--", "linewidth": 1}
            completed = trial.sample.censored(imputed).take(own)
            draw_curve(ax, completed, label=f"{plain(label)}, imputed", **style)
    ax.set(xlabel=plain(trial.time), ylabel="share without the event", ylim=(0, 1.02))
    ax.set_xlim(0, trial.follow_up.end.max() * (1.02 if imputed is None else 1.5))
    ax.legend(title=plain(trial.stages[0].treatment), frameon=False, fontsize="small")
    return ax


def plot_incidence(trial: Trial, cause: int = 1, *, ax: Any = None) -> Any:
    """Draw the Aalen-Johansen estimate of one cause's incidence on each first-stage arm.

    Parameters
    ----------
    trial : Trial
    cause : int, default=1
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_trial(trial, "plot_incidence")
    if cause not in trial.causes:
        raise ValueError(f"There is no cause {show(cause)}, only {listing(trial.causes)}.")
    ax, first = axes(ax), trial.timelines[0]
    for code, label in enumerate(first.arms):
        own = trial.follow_up.take(first.arm == code)
        times, position = np.unique(own.end, return_inverse=True)
        leaving, failing, of_cause = (
            np.bincount(position, own.sample.weight * each)
            for each in (1, own.died, own.cause == cause)
        )
        at_risk = np.cumsum(leaving[::-1])[::-1]
        free = np.cumprod(np.r_[1, 1 - failing / at_risk])[:-1]
        incidence = np.cumsum(free * of_cause / at_risk)
        style = {"color": colour(code), "linestyle": dashes(code), "label": plain(label)}
        ax.step(np.r_[0, times], np.r_[0, incidence], where="post", **style)
    ax.set(xlabel=plain(trial.time), ylabel=f"share failed from cause {cause}", xlim=0, ylim=0)
    ax.legend(title=plain(trial.stages[0].treatment), frameon=False, fontsize="small")
    return ax


def draw_curve(ax: Any, times: Censored, **style: Any) -> None:
    """Draw one Kaplan-Meier curve."""
    estimate = residual_distribution(times)
    survival = np.maximum(1 - np.cumsum(estimate.masses), estimate.open_mass)
    ax.step(np.r_[0, estimate.values], np.r_[1, survival], where="post", **style)
