"""Recognise the patients that a regime was learned from, without keeping them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.columns import require_columns
from bjq_py.schema.kinds import NUMBER, TEXT, flags
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.encoding import Variable, read_values
from bjq_py.trial.trial import Trial

# So many covariates tell patients apart, and more would only cost time. Saved filters rely on it.
_MARKED_VARIABLES = 20
# One stranger in this many looks familiar, so the filter can tell a crowd but not a patient.
_BITS_PER_PATIENT = 16
# Matches count only if they exceed chance by so many standard errors, and by this share of the
# patients besides. Both are conventions.
_STANDARD_ERRORS = 3
_NEGLIGIBLE_SHARE = 0.02


@saved(
    "seen",
    check=lambda seen, _: "has no empty bit" if seen.bits.all() else None,
    fingerprint=TEXT,
    bits=flags("bits"),
    repeats=NUMBER,
)
@dataclass(frozen=True)
class SeenPatients:
    """A Bloom filter of a trial's patients. ``repeats`` is the share who look like another."""

    fingerprint: str
    bits: Bools
    repeats: float

    @classmethod
    def of(cls, fingerprint: str, marks: Ints) -> "SeenPatients":
        """The filter of a trial, from a hash of the whole and one of each patient."""
        bits = np.zeros(_BITS_PER_PATIENT * len(marks), dtype=bool)
        bits[marks % len(bits)] = True
        repeats = float(pd.Series(marks).duplicated(keep=False).mean())
        return cls(fingerprint, bits, repeats)

    def count_among(self, marks: Ints) -> int:
        """About how many of these patients were seen, or 0 if chance explains the matches.

        Only a stranger can miss the filter, and does so with the probability 1 - f, where f is the
        share of bits that are set. So there are about misses / (1 - f) strangers.
        """
        distinct, copies = np.unique(marks, return_counts=True)
        n = len(marks)
        filled = self.bits.mean()
        misses = copies[~self.bits[distinct % len(self.bits)]].sum()
        n_seen = n - misses / (1 - filled)
        # Coarse data repeat by chance, about as often as the training patients repeat each other.
        by_chance = n * self.repeats
        std_error = np.sqrt(by_chance + copies @ copies * filled / (1 - filled))
        threshold = by_chance + _STANDARD_ERRORS * std_error + _NEGLIGIBLE_SHARE * n
        return round(n_seen) if n_seen > threshold else 0


def patient_marks(trial: Trial, variables: Sequence[Variable]) -> Ints:
    """A hash of each patient's follow-up and first covariates."""
    table = trial.patients_at(0)
    variables = variables[:_MARKED_VARIABLES]
    require_columns(table, [variable.name for variable in variables])
    columns = [trial.recorded_time, trial.follow_up.died, read_values(variables, table)]
    marked = pd.DataFrame(np.column_stack(columns))
    return pd.util.hash_pandas_object(marked, index=False).to_numpy()
