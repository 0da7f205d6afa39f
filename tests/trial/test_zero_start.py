"""A file that has 0 for those who never reached the second decision, as R's DTR writes it."""

from pathlib import Path

import pandas as pd
import pytest

from bjq_py import Stage, Trial
from bjq_py.exceptions import DataWarning

PATIENTS = pd.read_csv(Path(__file__).parents[2] / "data" / "remission.csv")
STAGES = [Stage("induction", ["age"]), Stage("maintenance", start="response_month")]


def test_zeros_in_place_of_blanks_draw_a_warning():
    filled = PATIENTS.fillna({"response_month": 0, "maintenance": "chemotherapy"})
    with pytest.warns(DataWarning, match="never reached this decision") as caught:
        Trial(filled, "months", "died", stages=STAGES)
    (finding,) = [each.message.finding for each in caught]
    assert (finding.kind, finding.size) == ("zero start", PATIENTS["response_month"].isna().sum())


def test_a_second_randomization_at_entry_does_not():
    at_entry = PATIENTS["response_month"].mask(PATIENTS["response_month"] < 3, 0)
    trial = Trial(PATIENTS.assign(response_month=at_entry), "months", "died", stages=STAGES)
    assert (at_entry == 0).sum() > 10
    assert trial.findings == []
