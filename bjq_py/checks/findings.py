"""What a check found, as fields."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from bjq_py.checks.phrases import Interface, show, worded
from bjq_py.exceptions import DataWarning


@dataclass(frozen=True, kw_only=True, repr=False)
class Finding:
    """What a check found in the data or in a fit. It prints as its warning.

    Each of the library's warnings has one as its ``finding``. An ``Analysis`` lists them all.

    Attributes
    ----------
    kind : str
        The check's name, such as "imbalance". The troubleshooting page lists them.
    problem : str
        What was found, and why it matters.
    remedy : str
        What to do, or "" if nothing can be done.
    columns : tuple
        The columns concerned.
    size : float or None
        How large it is, in the units of its kind, such as a count or standard errors.
    stage : int or None
    arm : arm label or None
    category : type
        The class of its warning.

    Examples
    --------
    >>> import warnings
    >>> from bjq_py import RestrictedMean, datasets, treatment_effects
    >>> trial = datasets.simulate_tumor_trial(missing=0.1, random_state=0).trial
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     effects = treatment_effects(trial, objective=RestrictedMean(9), random_state=0)
    >>> finding = caught[0].message.finding
    >>> finding.kind, finding.stage
    ('imputed values', 1)
    """

    kind: str
    problem: str
    remedy: str = ""
    columns: tuple[Hashable, ...] = ()
    size: float | None = None
    stage: int | None = None
    arm: Any = None
    category: type[Warning] = DataWarning
    # Where it arose, such as a file or a nuisance model, the outermost first.
    context: tuple[str, ...] = ()
    # How many of the folds or resamples had it, such as "In 3 of 5 folds".
    frequency: tuple[str, ...] = ()

    def message(self, interface: Interface = "python") -> str:
        """Word the finding in full.

        Parameters
        ----------
        interface : {"python", "flags", "config"}, default="python"
            Whether the remedy names arguments, flags, or flags and TOML keys.

        Returns
        -------
        str
        """
        places = [*self.frequency, *self.context, place_in_words(self.stage, self.arm)]
        prefix = "".join(worded(place, interface) + ": " for place in places if place)
        sentences = [worded(text, interface) for text in (self.problem, self.remedy)]
        return prefix + " ".join(filter(None, sentences))

    def __repr__(self) -> str:
        return self.message()


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """The findings in their order, without any that repeats an earlier one's message."""
    by_message: dict[str, Finding] = {}
    for finding in findings:
        by_message.setdefault(finding.message(), finding)
    return list(by_message.values())


def place_in_words(stage: int | None, arm: Any) -> str:
    """Such as "Stage 2, arm 'B'". It is empty if neither is given."""
    parts = []
    if stage is not None:
        parts.append(f"stage {stage}")
    if arm is not None:
        parts.append(f"arm {show(arm)}")
    text = ", ".join(parts)
    return text[:1].upper() + text[1:]
