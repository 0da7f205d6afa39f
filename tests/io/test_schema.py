"""A saved regime is checked whole on loading, and holds what docs/saving.md says."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bjq_py import OutcomeWeightedLearner, QLearner, RestrictedMean, load_regime, save_regime
from bjq_py.exceptions import DataWarning
from bjq_py.learners.registry import built_in_learners
from bjq_py.schema.kinds import Scope
from bjq_py.schema.records import RECORDS, One

from helpers import saved
from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame(300)


def newest_file(name):
    return saved.FOLDERS[3 if name in saved.NAMES[3] else 2] / f"{name}.bjq"


def records_in(data):
    if isinstance(data, dict) and "type" in data:
        yield data
    for item in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        yield from records_in(item)


def read(document, arrays):
    built_in_learners()
    return One("learner").read(document["regime"], Scope(arrays, "regime"))


@pytest.mark.parametrize("name", saved.NAMES[2])
@pytest.mark.slow
def test_a_missing_or_a_strange_key_is_refused(name):
    document, arrays = saved.unpack(newest_file(name))
    for record in {each["type"]: each for each in records_in(document)}.values():
        fields = RECORDS[record["type"]].fields
        for key in [key for key in record if not (key in fields and fields[key].optional)]:
            value = record.pop(key)
            with pytest.raises(ValueError, match="^regime"):
                read(document, arrays)
            record[key] = value
        record["strange"] = 1
        with pytest.raises(ValueError, match="has the unknown key"):
            read(document, arrays)
        del record["strange"]


@pytest.mark.parametrize("name", saved.NAMES[2])
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
@pytest.mark.slow
def test_an_array_of_the_wrong_size_is_refused_or_still_answers(name):
    document, arrays = saved.unpack(newest_file(name))
    refused = 0
    for number, array in enumerate(arrays):
        for axis in np.flatnonzero(array.shape):
            try:
                regime = read(
                    document, [*arrays[:number], np.delete(array, -1, axis), *arrays[number + 1 :]]
                )
            except ValueError:
                refused += 1
            else:  # Its size is free, as that of a covariate's grid is.
                assert saved.answers(regime)["arm 1"].notna().all()
    assert refused > len(arrays) / 2


def numbers_in(file):
    document, arrays = saved.unpack(file)
    written = pd.Series([str(document)]).str.findall(r"-?\d+\.\d+").item()
    return np.concatenate([np.array(written, dtype=float), *(each.ravel() for each in arrays)])


def patients_in(file):
    """How many patients' x is in a file: as it is, centred, or in a unit that the file holds."""
    x = FRAME["x"].to_numpy()
    held = numbers_in(file)
    units = [
        1,
        x.std(),
        *(each[0] for each in saved.unpack(file)[1] if each.ndim == 1 and 0 < len(each) <= 5),
    ]
    forms = [x, *((x - x.mean()) / unit for unit in units if unit > 0)]
    return max(np.isin(form.round(10), held.round(10)).sum() for form in forms)


@pytest.mark.parametrize(
    "learner",
    [
        *(kind() for kind in built_in_learners().values()),
        *map(QLearner, ["adaptive", "linear", "twin", "tree", "spline", "cox", "forest"]),
    ],
    ids=repr,
)
def test_a_file_holds_no_patients_covariates(learner, tmp_path):
    learner.set_params(objective=RestrictedMean(12), random_state=0)
    save_regime(learner.fit(one_stage(FRAME)), tmp_path / "regime.bjq")
    # Each arm's spline starts at the least x that it saw.
    assert patients_in(tmp_path / "regime.bjq") == (2 if "spline" in repr(learner) else 0)


def test_a_rule_that_is_made_of_patients_says_so(tmp_path):
    regime = OutcomeWeightedLearner(kernel="gaussian", random_state=0).fit(one_stage(FRAME))
    with pytest.warns(DataWarning, match=r"made of the covariates of \d+ patients"):
        save_regime(regime, tmp_path / "regime.bjq")
    assert patients_in(tmp_path / "regime.bjq") > 30


def test_a_regime_from_format_1_says_that_it_keeps_its_donors(tmp_path):
    with pytest.warns(DataWarning, match="format 1, so it holds the covariates of 400 patients"):
        save_regime(load_regime(saved.FOLDERS[1] / "policy_tree.bjq"), tmp_path / "regime.bjq")


def schema_rows():
    for record in sorted(RECORDS.values(), key=lambda record: (record.role, record.tag)):
        keys = "; ".join(
            f"`{key}`{'?' * field.optional} {field.kind}" for key, field in record.fields.items()
        )
        yield f"| *{record.role}* | `{record.tag}` | {keys} |"


def test_the_schema_is_that_of_the_released_format():
    built_in_learners()
    page = (Path(__file__).parents[1] / "release" / "format3.txt").read_text().splitlines()
    assert [line for line in page if line.startswith("| *")] == list(schema_rows())


def test_two_arms_covariates_or_levels_of_one_name_are_refused(tmp_path):
    save_regime(QLearner("linear").fit(one_stage(FRAME)), path := tmp_path / "r.bjq")
    for pick in [
        lambda stage: stage["arms"],
        lambda stage: stage["history"]["variables"],
        lambda stage: stage["history"]["variables"][2]["levels"],
    ]:
        document, arrays = saved.unpack(path)
        listed = pick(document["regime"]["stages"][0])
        listed[1] = listed[0]
        with pytest.raises(ValueError, match="must not have a value twice"):
            read(document, arrays)
