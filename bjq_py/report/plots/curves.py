"""Survival curves by arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from bjq_py.arrays import Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import draw_seed
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.models.names import ModelLike, outcome_model
from bjq_py.nuisance.outcomes.arm_models import ArmFitter
from bjq_py.plot_style import GREY, axes, colour, dashes, plain, scale_axis
from bjq_py.survival.censored import Censored
from bjq_py.survival.incidence import IncidenceCurve, log_log_band
from bjq_py.survival.residuals import residual_distribution
from bjq_py.trial.columns.events import Cause, cause_code
from bjq_py.trial.objectives.survival import GeometricMean
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial

_BAND_POINTS = 200
_MOST_BANDS_AT_FULL_SHADE = 2
_POINTS_PER_LINE = 12


def plot_survival(
    trial: Trial,
    imputed_by: ModelLike | None = None,
    *,
    horizon: float | None = None,
    random_state: Any = 0,
    ax: Any = None,
) -> Any:
    """Draw each first-stage arm's Kaplan-Meier curve, with a 95% band and the numbers at risk.

    Parameters
    ----------
    trial : Trial
    imputed_by : str or outcome model, optional
        Adds, dashed, the curves of the times as this model imputes them. Imputed times are means,
        so those curves are too steep to be estimates of survival.
    horizon : float, optional
        A time to mark.
    random_state : int or NumPy generator, default=0
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import datasets, report
    >>> ax = report.plot_survival(datasets.actg175_trial())
    """
    check_trial(trial, "plot_survival")
    ax = axes(ax)
    first = trial.timelines[0]
    imputed = None
    if imputed_by is not None:
        seed = draw_seed(random_state)
        fitter = ArmFitter(outcome_model(imputed_by, seed), False, 0, first.arms)
        with located(ignore=(DataWarning,)):
            features = Training.of(trial, GeometricMean(), seed).patients[0].features
            imputed = fitter.fit_durations(features, trial.follow_up)[1]
    curves = ArmCurves(trial, list(map(str, first.arms)), horizon)
    curves.draw(ax, str(trial.time), imputed=imputed)
    return _with_treatment_named(ax, trial)


def plot_incidence(
    trial: Trial, cause: Cause = 1, *, horizon: float | None = None, ax: Any = None
) -> Any:
    """Draw the Aalen-Johansen estimate of one cause's incidence on each first-stage arm.

    Parameters
    ----------
    trial : Trial
    cause : int or str, default=1
    horizon : float, optional
        A time to mark.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    References
    ----------
    Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. *Scand J Stat* 5(3):141-150.

    Examples
    --------
    >>> from bjq_py import Trial, datasets, report
    >>> frame = datasets.load_actg175()
    >>> frame["cause"] = frame["cens"] * (1 + frame["offtrt"])  # 2 if off treatment by then
    >>> trial = Trial(frame, "days", "cause", "arms", ["age"], causes=[1, 2])
    >>> ax = report.plot_incidence(trial, cause=2)
    """
    check_trial(trial, "plot_incidence")
    if cause not in trial.causes:
        raise ValueError(f"There is no cause {show(cause)}, only {listing(trial.causes)}.")
    curves = ArmCurves(trial, list(map(str, trial.arms())), horizon)
    ax = axes(ax)
    curves.draw(ax, str(trial.time), cause, f"Cumulative incidence of cause {cause}")
    return _with_treatment_named(ax, trial)


def _with_treatment_named(ax: Any, trial: Trial) -> Any:
    ax.get_legend().set_title(plain(trial.stages[0].treatment), {"size": "small"})
    return ax


@dataclass(frozen=True)
class ArmCurves:
    """The first arms' curves, under these ``names``. Each ends where its follow-up does."""

    trial: Trial
    names: Sequence[str]
    horizon: float | None
    confidence: float = 0.95

    @property
    def height(self) -> float:
        """In inches."""
        return 3.4 + 0.34 * len(self.names)

    def draw(
        self,
        ax: Any,
        time_label: str,
        cause: Cause | None = None,
        share_label: str = "Without the event",
        imputed: Floats | None = None,
    ) -> None:
        """Survival, or one cause's incidence."""
        whole = self.trial.follow_up
        sample = self.trial.sample
        observed = sample.censored(whole.end, whole.died)
        of_cause = whole.died if cause is None else whole.cause == cause_code(cause)
        for code, name in enumerate(self.names):
            own = whole.arm == code
            curve = IncidenceCurve.of(observed.take(own), of_cause[own])
            share = curve.estimate if cause is not None else 1 - curve.estimate
            style = {"color": colour(code), "linestyle": dashes(code * (imputed is None))}
            ax.step(
                np.r_[0, curve.times],
                np.r_[cause is None, share],
                where="post",
                label=plain(name),
                **style,
            )
            self._draw_band(ax, curve, share, colour(code))
            if imputed is not None:
                last = curve.times[-1]
                completed = sample.censored(np.minimum(imputed, last), imputed <= last).take(own)
                style = {"color": colour(code), "linestyle": "--", "linewidth": 1}
                draw_curve(ax, completed, label=f"{plain(name)}, imputed", **style)
        if self.horizon is not None:
            ax.axvline(self.horizon, color=GREY, linewidth=1, linestyle=":")
        ax.set(xlabel=plain(time_label), ylabel=plain(f"{share_label} (%)", 30))
        ax.set(xlim=(0, whole.end.max()), ylim=(0, 1.02 if cause is None else None))
        scale_axis(ax, "y", 100)
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
            fontsize="small",
            ncols=2 if max(map(len, self.names)) < 20 else 1,
        )
        self._draw_at_risk(ax)

    def _draw_band(self, ax: Any, curve: IncidenceCurve, share: Floats, shade: str) -> None:
        steps = np.flatnonzero(np.diff(curve.estimate, prepend=0) > 0)
        if not len(steps):
            return
        # Evenly in both directions, so that neither a steep nor a flat stretch is skipped.
        along = curve.times[steps] / (curve.times[-1] or 1) + curve.estimate[steps]
        if len(steps) > _BAND_POINTS:
            steps = steps[
                np.unique(np.searchsorted(along, np.linspace(0, along[-1], _BAND_POINTS)))
            ]
        critical = ndtri((1 + self.confidence) / 2)
        low, high = log_log_band(share[steps], curve.std_error(steps), critical)
        alpha = 0.16 if len(self.names) <= _MOST_BANDS_AT_FULL_SHADE else 0.09
        ends = (np.r_[each, each[-1]] for each in (low, high))
        times = np.r_[curve.times[steps], curve.times[-1]]
        ax.fill_between(times, *ends, step="post", color=shade, alpha=alpha, linewidth=0)

    def _draw_at_risk(self, ax: Any) -> None:
        whole = self.trial.follow_up
        ax.locator_params(axis="x", nbins=6)
        times = [tick for tick in ax.get_xticks() if 0 <= tick <= whole.end.max()]

        def write(text: str, line: float, time: float = 0, shift: float = 0, **style: Any) -> None:
            offset = shift, -_POINTS_PER_LINE * (3.2 + line)
            place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            ax.annotate(
                text,
                (time, 0),
                offset,
                va="top",
                fontsize="small",
                annotation_clip=False,
                **place,
                **style,
            )

        write("Number at risk", -0.2, shift=-16, ha="right", fontweight="bold")
        for code, name in enumerate(self.names):
            write(
                plain(name, 18),
                1 + self._lines_before(code),
                shift=-16,
                ha="right",
                color=colour(code),
            )
            for time in times:
                count = np.sum((whole.arm == code) & (whole.end >= time))
                write(str(count), 1 + self._lines_before(code), time, ha="center")

    def _lines_before(self, code: int) -> int:
        return sum(plain(name, 18).count("\n") + 1 for name in self.names[:code])


def draw_curve(ax: Any, times: Censored, **style: Any) -> None:
    """Draw one Kaplan-Meier curve."""
    estimate = residual_distribution(times)
    survival = np.maximum(1 - np.cumsum(estimate.masses), estimate.open_mass)
    ax.step(np.r_[0, estimate.values], np.r_[1, survival], where="post", **style)
