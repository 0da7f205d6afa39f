import pytest

from bjq_py.trial.columns.coding import unit_of_time


@pytest.mark.parametrize(
    ("name", "label", "unit"),
    [
        ("days", "", "days"),
        ("OS_Months", "", "months"),
        ("t", "Follow-up (years)", "years"),
        ("t", "Survival in weeks", "weeks"),
        ("os_5years", "", ""),
        ("time_to_5_years", "Time to death within 5 years", ""),
        ("holidays", "", ""),
        ("days", "Survival (months)", ""),
    ],
)
def test_a_unit_is_taken_only_where_it_is_stated(name, label, unit):
    assert unit_of_time(name, {"labels": {name: label}}) == unit
