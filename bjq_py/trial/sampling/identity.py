"""Number a trial's patients, and read their clusters, weights and strata."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import as_numbers, is_missing, refuse, require_columns
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import warn
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.sampling.sampling_design import SamplingDesign, number_rows
from bjq_py.trial.sampling.strata import (
    number_strata,
    refuse_other_roles,
    refuse_strata_within_clusters,
)
from bjq_py.trial.stage import Stage

# With fewer on an arm, a variance between clusters is too rough to rely on. A rule of thumb.
_FEW_CLUSTERS = 10
# A share of the patients that a few rare levels, or a few deviations, would not make up.
_MANY_PATIENTS = 0.2


@dataclass(frozen=True)
class Identity:
    """The columns, or levels of the index, that say who is who."""

    id: Hashable | None = None
    cluster: Hashable | None = None
    weight: Hashable | None = None
    strata: tuple[Hashable, ...] = ()

    @property
    def by_role(self) -> dict[str, Hashable]:
        """The names that were given for the id, the cluster and the weight."""
        names = {"id": self.id, "cluster": self.cluster, "weight": self.weight}
        return {role: name for role, name in names.items() if name is not None}

    def check_roles(self, stages: Sequence[Stage], time: Hashable, event: Hashable) -> None:
        """Refuse a column that has another role."""
        taken = {time: "the time", event: "the event"}
        for k, stage in enumerate(stages):
            taken[stage.treatment] = f"the treatment of stage {k + 1}"
            taken[stage.start] = f"the start of stage {k + 1}"
        for role, name in self.by_role.items():
            if not isinstance(name, Hashable):
                raise ValueError(f"{role} must name a column, and not be a {type(name).__name__}.")
            if name in taken:
                raise ValueError(f"Column {show(name)} is given as both {taken[name]} and {role}.")
        # A stratum that is also the cluster gets a fuller message once the data are read.
        taken |= {name: role for role, name in self.by_role.items() if role != "cluster"}
        refuse_other_roles(self.strata, taken)
        if self.id is not None and any(self.id in stage.covariates for stage in stages):
            raise ValueError(f"Column {show(self.id)} is the id. Remove it from the covariates.")

    def read(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The columns that were given, by role."""
        columns = {role: _column(frame, name) for role, name in self.by_role.items()}
        for column in columns.values():
            refuse(column, is_missing(column), "is missing", "Every row needs one.")
        if "id" in columns:
            _require_one_row_each(columns["id"])
        return columns


def read_sample(
    frame: pd.DataFrame,
    timelines: Sequence[StageTimeline],
    covariates: Sequence[Sequence[Variable]],
    outcomes: Sequence[np.ndarray],
    identity: Identity,
) -> SamplingDesign:
    """Number the patients by their ``outcomes``, then by each stage's covariates and arms."""
    columns = identity.read(frame)
    weight = _weights(columns["weight"]) if "weight" in columns else None
    cluster = pd.factorize(columns["cluster"])[0] if "cluster" in columns else None

    def key_of(timeline: StageTimeline, values: np.ndarray) -> Callable[[Ints], np.ndarray]:
        """A stage's values as a key, which is NaN for those who never reached the stage."""
        column = np.full(len(frame), np.nan)
        column[timeline.rows] = values
        return column.__getitem__

    # A generator, since the first few keys mostly settle the order.
    def keys() -> Iterator[Callable[[Ints], np.ndarray]]:
        for outcome in outcomes:
            yield outcome.__getitem__
        for timeline, variables in zip(timelines, covariates, strict=True):
            yield key_of(timeline, timeline.start)
            for variable in variables:
                yield key_of(timeline, variable.read(frame[variable.name].iloc[timeline.rows]))
        for timeline in timelines:
            yield key_of(timeline, timeline.arm)
        if weight is not None:
            yield weight.__getitem__
        # Rows that still tie differ at most in columns that only a rule or a propensity may use.
        for role in ("cluster", "id"):
            if role in columns:
                yield partial(_hashes, columns[role])
        yield partial(_hashes, frame)

    sample = SamplingDesign.of(number_rows(len(frame), keys()), cluster, weight)
    if sample.clustered:
        labels = [*identity.strata]
        for variables in covariates:
            labels += [
                variable.name
                for variable in variables
                if variable.levels is not None or variable.name == identity.cluster
            ]
        is_named = any(_names_clusters(frame[name], sample.cluster) for name in labels)
        sample = replace(sample, within_clusters=is_named and arms_vary_in(sample, timelines[0]))
    if not identity.strata:
        return sample
    if sample.cluster_for_models is not None:
        for name in identity.strata:
            refuse_strata_within_clusters(frame[name], sample.cluster)
    return replace(sample, stratum=number_strata(frame, identity.strata))


def arms_vary_in(sample: SamplingDesign, timeline: StageTimeline) -> bool:
    """Whether many of the patients are in a cluster that gave more than one arm."""
    n_arms = pd.Series(timeline.arm).groupby(sample.cluster).transform("nunique")
    return bool((n_arms > 1).mean() > _MANY_PATIENTS)


def _names_clusters(column: pd.Series, cluster: Ints) -> bool:
    """Whether many patients have a level that they share with others, all of their own cluster."""
    level = pd.factorize(column)[0]
    by_level = pd.Series(cluster).groupby(level)
    is_confined = (by_level.transform("nunique") == 1) & (by_level.transform("size") > 1)
    return bool((is_confined & (level >= 0)).mean() > _MANY_PATIENTS)


def warn_if_few_clusters(timeline: StageTimeline, name: Hashable) -> None:
    """Warn where an arm of the first stage has too few clusters for a variance between them."""
    counts = pd.Series(timeline.sample.cluster).groupby(timeline.arm).nunique()
    fewest = counts.min()
    if fewest < _FEW_CLUSTERS:
        arm = timeline.arms[counts.argmin()]
        warn(
            f"Arm {show(arm)} has only {counted(fewest, 'cluster')} of column {show(name)}, so "
            "intervals are unreliable.",
            kind="few clusters",
            remedy="If patients were randomized one by one, give that column as a covariate "
            "instead.",
            columns=[name],
            size=fewest,
        )


def _require_one_row_each(id: pd.Series) -> None:
    remedy = (
        "A trial has one row per patient. If the rows are a patient's eyes or other units, give "
        "this column as "
        + either("cluster= (--cluster)", "--cluster")
        + " instead. "
        + either(
            "If they are a patient's decisions, use Trial.from_start_stop. If they are endpoints, "
            "keep those of one.",
            "If they are endpoints or periods, keep one row of each patient with --where.",
        )
    )
    refuse(id, id.duplicated(keep=False).to_numpy(), "repeats", remedy)


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in frame.columns and name in frame.index.names:
        return frame.index.get_level_values(name).to_series(frame.index)
    require_columns(frame, [name])
    return frame[name]


def _weights(column: pd.Series) -> Floats:
    weights = as_numbers(column)
    remedy = either(
        "Remove the patients who are not to count.", "Leave those rows out with --where."
    )
    refuse(column, weights <= 0, "is not above 0", remedy)
    return unit_mean(weights)


def _hashes(data: pd.DataFrame | pd.Series, rows: Ints) -> np.ndarray:
    try:
        return pd.util.hash_pandas_object(data.iloc[rows], index=False).to_numpy()
    except TypeError:  # A cell that has no hash, such as a list.
        return _hashes(data.iloc[rows].astype(str), np.arange(len(rows)))
