"""Plots of the outcome models inside a regime."""

from typing import Any

import numpy as np
import pandas as pd

from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.models.base import OutcomeModel
from bjq_py.plot_style import axes, colour, dashes, plain
from bjq_py.trial.trial import stage_position

_MOST_FEATURES = 10


def plot_importance(fitted: QLearner | OutcomeModel, stage: int = 1, *, ax: Any = None) -> Any:
    """Draw the ten covariates that matter most to the predicted outcome on each arm.

    A covariate that matters alike on every arm is prognostic, and does not change the choice.

    Parameters
    ----------
    fitted : fitted QLearner or outcome model
    stage : int, default=1
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> regime = QLearner(objective=RestrictedMean(9)).fit(trial)
    >>> ax = report.plot_importance(regime)
    """
    ax = axes(ax)
    table = importances(fitted, stage).head(_MOST_FEATURES)
    height = 0.8 / table.shape[1]
    for position, (name, column) in enumerate(table.items()):
        centres = np.arange(len(table)) + (position + 0.5) * height - 0.4
        ax.barh(centres, column, height, color=colour(position), label=plain(name))
    ax.set_yticks(range(len(table)), [plain(name, width=24) for name in table.index])
    ax.set(ylim=(max(len(table), 1) - 0.5, -0.5), xlabel="share of the model's fit", xlim=0)
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_convergence(fitted: QLearner | OutcomeModel, stage: int = 1, *, ax: Any = None) -> Any:
    """Draw how far each Buckley-James pass moved the fit, and how the loop ended.

    Parameters
    ----------
    fitted : fitted QLearner or BuckleyJames
    stage : int, default=1
        Only a regime's last stage has censored times to iterate on.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> regime = QLearner(objective=RestrictedMean(9)).fit(trial)
    >>> ax = report.plot_convergence(regime)
    """
    ax = axes(ax)
    for position, (name, model) in enumerate(_models(fitted, stage, "changes_").items()):
        style = {"color": colour(position), "linestyle": dashes(position), "marker": "."}
        label = f"{plain(name)}: {model.convergence_}"
        ax.plot(2 + np.arange(len(model.changes_)), model.changes_.clip(1e-8), label=label, **style)
    ax.set(xlabel="pass", ylabel="change in the fit (standard deviations)", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, fontsize="small")
    return ax


def importances(fitted: Any, stage: int) -> pd.DataFrame:
    """By feature, the most important first, and by arm."""
    table = pd.DataFrame(
        {
            name: pd.Series(model.feature_importances_, model.columns_)
            for name, model in _models(fitted, stage, "feature_importances_").items()
        }
    )
    return table.loc[table.sum(axis=1).sort_values(ascending=False, kind="stable").index]


def _models(fitted: QLearner | OutcomeModel, stage: int, attribute: str) -> dict[Any, Any]:
    models: dict[Any, Any] = {"model": fitted}
    if not isinstance(fitted, OutcomeModel) and hasattr(fitted, "models_"):
        models = fitted.models_.get(
            stage_position(stage, len(fitted.stages_)) + 1, {"tailored": None}
        )
        if len(models) > 1 and len(set(map(id, models.values()))) == 1:
            models = {"pooled": next(iter(models.values()))}
    if not all(hasattr(model, attribute) for model in models.values()):
        raise ValueError(
            f"This needs a fitted model, or a fitted QLearner of models, with {attribute}."
        )
    return models
