"""The description of one decision, and the checks on a list of them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting, show
from bjq_py.checks.warning import warn
from bjq_py.exceptions import RedundantCovariateWarning

NO_DELAYED_ENTRY = (
    "Delayed entry (left truncation) is not supported: every patient must be followed from their "
    "first decision."
)


@dataclass(frozen=True)
class Stage:
    """The columns that describe one treatment decision.

    Parameters
    ----------
    treatment : column name
        The arm given, empty for a patient who never got one at this stage.
    covariates : list of column names, optional
        What is newly known at this decision. The stage's history also holds the earlier covariates,
        the earlier treatments and its start time.
    start : column name, optional
        The time of this decision, counted from the first, and empty for a patient who never reached
        it. Every stage but the first needs one.
    arms_depend_on : list of column names, optional
        Covariates, such as response status, that the protocol uses to decide which arms a patient
        can get. Earlier treatments always count, and need not be listed.
    keep_open : list of arm labels, optional
        Arms that may be recommended even where only a handful of like patients got them, or none
        with the same level of a covariate. Otherwise they are closed there, with a warning.
    tailor_on : list of column names, optional
        The covariates, of this stage or an earlier one, that may decide the arm. The others only
        adjust, and a new patient does not need them. Earlier treatments, the start time and
        ``arms_depend_on`` always may decide. By default every covariate may.

    Examples
    --------
    >>> from bjq_py import Stage, Trial, datasets
    >>> frame = datasets.simulate_remission_trial(random_state=0).trial.frame
    >>> stages = [
    ...     Stage("induction", covariates=["age", "wbc"]),
    ...     Stage("maintenance", covariates=["marker"], start="response_month"),
    ... ]
    >>> Trial(frame, time="months", event="died", stages=stages).arms(2)
    ['chemotherapy', 'targeted']
    """

    treatment: Hashable
    covariates: Sequence[Hashable] = ()
    _: KW_ONLY
    start: Hashable | None = None
    arms_depend_on: Sequence[Hashable] = ()
    keep_open: Sequence[Any] = ()
    tailor_on: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        listed = as_names(self.covariates)
        repeated = [name for name, count in Counter(listed).items() if count > 1]
        if repeated:
            warn(
                f"Covariates listed twice and used once: {listing(repeated)}.",
                RedundantCovariateWarning,
                kind="repeated covariate",
                columns=repeated,
                size=len(repeated),
            )
        object.__setattr__(self, "covariates", tuple(dict.fromkeys(listed)))
        object.__setattr__(self, "arms_depend_on", as_names(self.arms_depend_on))
        object.__setattr__(self, "keep_open", as_names(self.keep_open))
        if self.tailor_on is not None:
            object.__setattr__(self, "tailor_on", as_names(self.tailor_on))


def as_names(names: Any) -> tuple[Hashable, ...]:
    """Read one column name, or several."""
    if names is None:
        return ()
    are_several = isinstance(names, Iterable) and not isinstance(names, str)
    return tuple(names) if are_several else (names,)


def as_stages(stages: Stage | Sequence[Stage]) -> tuple[Stage, ...]:
    """Read one stage, or several."""
    return (stages,) if isinstance(stages, Stage) else tuple(stages)


def stages_of_arguments(
    stages: Sequence[Stage] | None,
    *,
    treatment: Hashable | None,
    covariates: Sequence[Hashable] | None,
    tailor_on: Sequence[Hashable] | None,
) -> tuple[Stage, ...]:
    """A trial's stages, from either of the two ways to give them."""
    if stages is None and treatment is not None:
        return (Stage(treatment, as_names(covariates), tailor_on=tailor_on),)
    if stages is None or treatment is not None or covariates is not None:
        raise ValueError(
            "Give treatment= and covariates= for one decision, or stages= for any number, "
            "but not both."
        )
    if tailor_on is not None:
        raise ValueError("With stages=, give " + setting("tailor_on") + " to each Stage.")
    return as_stages(stages)


def new_covariates(stages: Sequence[Stage], k: int) -> list[Hashable]:
    """The covariates that stage k adds, less what its history holds anyway."""
    known = {stages[k].start}
    for earlier in stages[:k]:
        known |= {earlier.treatment, *earlier.covariates, *earlier.arms_depend_on}
    listed = dict.fromkeys([*stages[k].covariates, *stages[k].arms_depend_on])
    return [name for name in listed if name not in known]


def only_adjusting(stages: Sequence[Stage], k: int) -> list[Hashable]:
    """The covariates in the history of stage k that may not decide."""
    stage = stages[k]
    if stage.tailor_on is None:
        return []
    covariates = [name for j in range(k + 1) for name in new_covariates(stages, j)]
    earlier_treatments = [earlier.treatment for earlier in stages[:k]]
    always_deciding = [*stage.arms_depend_on, stage.start, *earlier_treatments]
    unknown = [name for name in stage.tailor_on if name not in [*covariates, *always_deciding]]
    if unknown:
        raise ValueError(
            setting("tailor_on")
            + f" names {listing(unknown)}, which stage {k + 1} does not have among its "
            "covariates or those of earlier stages. List it there too."
        )
    deciding = [*stage.tailor_on, *always_deciding]
    return [name for name in covariates if name not in deciding]


def check_stages(stages: Sequence[Stage], time: Hashable, event: Hashable) -> None:
    """Require one role per column, and no covariate that is unknown when its decision is made."""
    if not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise ValueError("stages must be a list of one or more Stage objects.")
    if stages[0].start is not None:
        raise ValueError(
            "The first stage takes no start, because all times count from the first decision. "
            f"If column {show(stages[0].start)} is the time of that decision, subtract it from the "
            f"other times. {NO_DELAYED_ENTRY}"
        )
    # Each column's role, and the first stage whose history may hold it.
    roles = [(time, "the time", len(stages)), (event, "the event", len(stages))]
    for k, stage in enumerate(stages):
        roles.append((stage.treatment, f"the treatment of stage {k + 1}", k + 1))
        if k == 0:
            continue
        if stage.start is None:
            raise ValueError(
                f"Stage {k + 1} needs start=, the column with the time of that decision."
            )
        roles.append((stage.start, f"the start of stage {k + 1}", k))
    for i, (name, role, known_from) in enumerate(roles):
        for other_name, other_role, _ in roles[:i]:
            if name == other_name:
                raise ValueError(f"Column {show(name)} is given as both {other_role} and {role}.")
        for k, stage in enumerate(stages[:known_from]):
            if name in (*stage.covariates, *stage.arms_depend_on):
                raise ValueError(
                    f"Column {show(name)} is {role}, so it is not known before the decision of "
                    f"stage {k + 1}. Remove it from that stage's covariates."
                )
