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

_MARKED_VARIABLES = 20
# One stranger in this many looks familiar, so the filter can tell a crowd but not a patient.
_BITS_PER_PATIENT = 16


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
        """From a hash of the whole trial, and one of each patient."""
        bits = np.zeros(_BITS_PER_PATIENT * len(marks), dtype=bool)
        bits[marks % len(bits)] = True
        return cls(fingerprint, bits, float(pd.Series(marks).duplicated(keep=False).mean()))

    def count_among(self, marks: Ints) -> int:
        """About how many of these patients were seen, or 0 if chance explains the matches."""
        distinct, copies = np.unique(marks, return_counts=True)
        n, filled = len(marks), self.bits.mean()
        seen = n - copies[~self.bits[distinct % len(self.bits)]].sum() / (1 - filled)
        # Coarse data repeat by chance, about as often as the training patients repeat each other.
        by_chance = n * self.repeats
        noise = np.sqrt(by_chance + copies @ copies * filled / (1 - filled))
        return round(seen) if seen > by_chance + 3 * noise + 0.02 * n else 0


def patient_marks(trial: Trial, variables: Sequence[Variable]) -> Ints:
    """A hash of each patient's follow-up and first covariates."""
    table, variables = trial.patients_at(0), variables[:_MARKED_VARIABLES]
    require_columns(table, [variable.name for variable in variables])
    columns = [trial.recorded_time, trial.follow_up.died, read_values(variables, table)]
    return pd.util.hash_pandas_object(
        pd.DataFrame(np.column_stack(columns)), index=False
    ).to_numpy()
