"""Our side of each comparison. Every function has a namesake in r_reference."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from bjq_py.arrays import Floats
from bjq_py.boosting.tree import Trees, TreeSettings
from bjq_py.compat import Bujar, bujar, gcv_enet
from bjq_py.compat.r_random import RandomStream
from bjq_py.inference.arms.compare_arms import compare_arms
from bjq_py.inference.benefit.predictions import BenefitPredictions
from bjq_py.inference.benefit.ranking import rank
from bjq_py.inference.effects.projection import project
from bjq_py.inference.value.evaluate import evaluate
from bjq_py.learners.base import QValueLearner
from bjq_py.learners.classification.sparse_svm import solve_l1
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.learners.weighted_q import WeightedQLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.cox import Cox
from bjq_py.nuisance.means import estimate_mean
from bjq_py.nuisance.outcomes.pseudo_values import pseudo_values as our_pseudo_values
from bjq_py.trial.objectives.survival import Incidence, RestrictedMean, SurvivalAt
from bjq_py.trial.objectives.utilities import QualityAdjusted
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.trial import Trial
from bjq_py.validation.inputs import as_trial

Results = dict[str, Any]


def one_fit(y: Floats, cens: Floats, x: Floats, newx: Floats, arguments: Results) -> Results:
    """Every field of one bujar fit."""
    valdata = np.column_stack([y[: len(newx)], cens[: len(newx)], newx])
    fit = bujar(y, cens, x, valdata, **arguments)
    results = {**vars(fit), "predict": fit.predict(newx)}
    if fit.interactions:
        results["pairs"] = fit.interactions.interactions
        results["largest_pairs"] = fit.interactions.rank_list["int_size"][:2]
    return results


one_fit_untied = one_fit


def tuned_enet(y: Floats, cens: Floats, x: Floats, newx: Floats, arguments: Results) -> Results:
    """The elastic net's ridge penalty and fraction."""
    return {"best": gcv_enet(x, y, cens)[:2]}


def cross_validated(
    y: Floats, cens: Floats, x: Floats, newx: Floats, arguments: Results
) -> Results:
    """Five-fold held-out predictions."""
    held_out = np.empty(len(y))
    for fold in range(5):
        out = np.arange(len(y)) % 5 == fold
        held_out[out] = bujar(y[~out], cens[~out], x[~out], **arguments).predict(x[out])
    return {"held_out": held_out}


def one_stage(x: Floats, horizon: float, arguments: Results, **columns: Floats) -> Results:
    """The first hundred patients' Q-values."""
    trial = Trial(
        pd.DataFrame(x).assign(**columns),
        time="time",
        event="event",
        treatment="arm",
        covariates=range(x.shape[1]),
    )
    regime = QLearner(Bujar(**arguments), objective=RestrictedMean(horizon)).fit(trial)
    return {"q": regime.q_values(trial)[:100]}


def fixed_arms(x: Floats, horizon: float, **columns: Floats) -> Results:
    """Each arm's doubly robust restricted mean."""
    trial = Trial(
        pd.DataFrame(x).assign(**columns),
        time="time",
        event="event",
        treatment="arm",
        covariates=range(x.shape[1]),
    )
    table = evaluate(0, trial, objective=RestrictedMean(horizon), random_state=0).table
    return {"value": table["value"].iloc[1:-1]}


def two_stages(
    x: Floats,
    horizon: float,
    recursion: Literal["corrected", "paper"],
    arguments: Results,
    **columns: Floats,
) -> Results:
    """Both stages' Q-values."""
    regime = QLearner(Bujar(**arguments), objective=RestrictedMean(horizon), recursion=recursion)
    return _both_stages(regime, x, columns)


def weighted_q(x: Floats, horizon: float, utilities: Floats, **columns: Floats) -> Results:
    """Both stages' quality-adjusted Q-values."""
    objective = QualityAdjusted(horizon, [dict(enumerate(row)) for row in utilities])
    return _both_stages(WeightedQLearner(objective=objective, censoring="pooled"), x, columns)


def _both_stages(regime: QValueLearner, x: Floats, columns: dict[str, Floats]) -> Results:
    trial = as_trial(x, **columns)
    return {"q1": regime.fit(trial).q_values(trial), "q2": regime.q_values(trial, 2).dropna()}


def table_5(y: Floats, cens: Floats, x: Floats, arm: Floats) -> Results:
    """The recommendations and the signed-rank statistic of Lee and Kim's Table 5."""
    fits = [bujar(y[arm == a], cens[arm == a], x[arm == a], tuning=False) for a in (0, 1)]
    q = np.exp([fit.predict(x) for fit in fits]).T
    gain = q[:, 1] - q[:, 0]
    counts = [np.sum(gain > 0), np.sum(gain <= 0)]
    return {"recommended": counts, "v": rankdata(abs(gain))[gain < 0].sum(), "q": q}


def kaplan_meier(time: Floats, event: Floats, x: Floats, times: Floats) -> Results:
    """The curve and restricted mean of a Buckley-James model that takes no steps."""
    model = BuckleyJames(n_steps=0).fit(x, (time, event))
    return {
        "survival": model.predict_survival(x[:1], times),
        "restricted_mean": model.predict_restricted_mean(x[:1], times.max()),
    }


def cox(time: Floats, event: Floats, x: Floats, times: Floats) -> Results:
    """Coefficients, and ten patients' curves and restricted means as shares of the horizon."""
    model = Cox().fit(x, (time, event))
    return {
        "coef": model.coef_,
        "survival": model.predict_survival(x[:10], times),
        "restricted_mean": model.predict_restricted_mean(x[:10], times.max()) / times.max(),
    }


def arm_results(x: Floats, horizon: float, **columns: Floats) -> Results:
    """What ``compare_arms`` gives. Restricted means are shares of the horizon."""
    frame = pd.DataFrame(x).assign(**columns)
    trial = Trial(
        frame,
        time="time",
        event="cause",
        treatment="arm",
        covariates=range(x.shape[1]),
        causes=[1, 2] if frame["cause"].max() > 1 else None,
        strata="stratum" if frame["stratum"].any() else None,
        weight="weight",
        cluster=None if frame["cluster"].is_unique else "cluster",
    )
    arms = compare_arms(trial, objective=RestrictedMean(horizon))
    survival = compare_arms(trial, objective=SurvivalAt(horizon)).unadjusted
    figures = ["estimate", "low", "high", "p_value"]
    results = {
        "hazard_ratios": arms.hazard_ratios[figures],
        "adjusted_hazard_ratios": arms.adjusted_hazard_ratios[figures],
        "log_rank": arms.log_rank_p_value,
        "proportional_hazards": arms.proportional_hazards_p_value,
        "medians": arms.follow_up[["median", "median_low", "median_high"]],
        "median_follow_up": arms.follow_up["median_follow_up"],
        "survival": survival[["value", "std_error", "low", "high"]],
        "restricted_mean": arms.unadjusted["value"] / horizon,
        "restricted_mean_std_error": arms.unadjusted["std_error"] / horizon,
        "gray": arms.gray_p_values,
    }
    if arms.incidences is not None and arms.cause_specific_hazard_ratios is not None:
        results["cause_specific_hazard_ratios"] = arms.cause_specific_hazard_ratios[figures]
        results["incidences"] = arms.incidences[["value", "std_error"]]
    return results


def least_squares(y: Floats, cens: Floats, x: Floats, newx: Floats, arguments: Results) -> Results:
    """The linear Buckley-James estimate."""
    model = BuckleyJames("linear", tol=1e-12).fit(x, (np.exp(y), cens))
    return {"coef": [model.intercept_, *model.coef_]}


def trees(y: Floats, cens: Floats, x: Floats, newx: Floats, arguments: Results) -> Results:
    """The trees of ``BuckleyJames``, on R's subsamples."""
    settings = TreeSettings(0.1, arguments["degree"], min_leaf=10, subsample=0.5, max_bins=None)
    uniforms = RandomStream(arguments["rng"]).uniforms
    function, fitted = Trees(x, np.ones(len(y)), settings, uniforms).fit(y, 100)
    return {"fitted": fitted, "predict": function.predict(newx), "gain": function.importances}


def pseudo_values(time: Floats, event: Floats, x: Floats, times: Floats) -> Results:
    """Pseudo-values of survival, an incidence, and the restricted mean over its horizon."""
    cause = event * (1 + (x[:, 0] > np.median(x[:, 0])))
    frame = pd.DataFrame({"time": time, "cause": cause, "arm": 0})
    trial = Trial(frame, time="time", event="cause", treatment="arm", causes=[1, 2])
    return {
        "survival": our_pseudo_values(trial, SurvivalAt(times.max())),
        "incidence": our_pseudo_values(trial, Incidence(times.max(), cause=2)),
        "restricted_mean": our_pseudo_values(trial, RestrictedMean(times[2])) / times[2],
    }


def effect_summaries(scores: Floats, x: Floats, weight: Floats, cluster: Floats) -> Results:
    """The average effect, its linear projection, and the targeting curve of the first covariate."""
    rows = np.arange(len(scores))
    zeros = np.zeros(len(scores), dtype=int)
    sample = SamplingDesign.of(
        rows, cluster.astype(int) if len(set(cluster)) < len(rows) else None, weight
    )
    average = estimate_mean(scores, sample)
    line = project(scores[None], x[None], sample)
    by_arm = np.column_stack([zeros, scores])[None]
    predictions = BenefitPredictions(
        predicted=np.tile(x[:, 0], (2, 1)),
        arm=np.tile(zeros + 1, (2, 1)),
        reference=zeros,
        fold_of=rows % 2,
        scores=by_arm,
        sample=sample,
    )
    ranking = rank([predictions], 0.95, measure="score", arms="from arm 1 over arm 0")
    return {
        "average": [*average.value, *average.std_error],
        "projection": line.value,
        "projection_std_error": line.std_error,
        "area": ranking.area,
        "curve": ranking.table["estimate"],
    }


def linear_program(y: Floats, cens: Floats, x: Floats, newx: Floats) -> Results:
    """The objective at our solution, for three strengths of an uneven penalty."""
    sign = np.where(y > np.median(y), 1.0, -1.0)
    objective = []
    for strength in (0.002, 0.02, 0.2):
        penalty = strength * (np.arange(1, x.shape[1] + 1) % 3)
        plane = solve_l1(x, sign, 1 + cens, penalty)
        objective.append(np.mean((1 + cens) * plane.hinge(x, sign)) + penalty @ abs(plane.coef))
    return {"objective": objective}
