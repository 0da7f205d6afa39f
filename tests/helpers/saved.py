"""One regime of every kind. Run as a script, it saves those that the newest format lacks.

A saved file is never written again: it stands for the files that users have.
"""

import json
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bjq_py import (
    AutoLearner,
    BuckleyJames,
    ContrastLearner,
    GeometricMean,
    Incidence,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    QualityAdjusted,
    RestrictedMean,
    Stage,
    SurvivalAt,
    SurvivalForest,
    Trial,
    WeightedQLearner,
    save_regime,
)
from bjq_py.compat import Bujar
from bjq_py.exceptions import AssumptionWarning

from helpers.visits import Cohort

FOLDER = Path(__file__).parents[1] / "io" / "saved"
FOLDERS = {1: FOLDER, 2: FOLDER / "format2", 3: FOLDER / "format3"}
PATIENTS = pd.read_csv(Path(__file__).parents[2] / "data" / "remission.csv").assign(
    band=lambda frame: pd.cut(frame["age"], [0, 55, 70, 99]),
    wbc=lambda frame: frame["wbc"].mask(frame.index % 20 == 0),
)
STAGES = [
    Stage("induction", ["age", "wbc", "band"]),
    Stage("maintenance", ["marker"], start="response_month"),
]
WEIGHTS = [{"intensive": 0.7, "standard": 0.9}, {"chemotherapy": 0.8, "targeted": 1}]
LEARNERS = {
    "q_linear": QLearner("linear", objective=GeometricMean()),
    "q_twin_pooled": QLearner("twin", objective=SurvivalAt(12), pooled=True),
    "q_tree": QLearner(BuckleyJames("tree", n_steps=10), objective=RestrictedMean(24)),
    "q_spline": QLearner("spline", objective=QualityAdjusted(24, WEIGHTS)),
    "q_cox": QLearner("cox"),
    "q_forest": QLearner(SurvivalForest(n_trees=2)),
    "q_bujar": QLearner(Bujar(tuning=False)),
    "contrast": ContrastLearner(objective=Incidence(12)),
    "outcome_weighted_linear": OutcomeWeightedLearner(),
    "outcome_weighted_gaussian": OutcomeWeightedLearner(kernel="gaussian"),
    "auto": AutoLearner(objective=RestrictedMean(24)),
    "policy_tree": PolicyTree(objective=RestrictedMean(24)),
    "weighted_q": WeightedQLearner(objective=QualityAdjusted(24, WEIGHTS)),
}

# Format 1 had no record for these. Their trial gave no one over 70 the intensive arm.
SINCE_FORMAT_2 = {
    "auto_incidence": AutoLearner(objective=Incidence(12)),
    "q_closed_level": QLearner(objective=QualityAdjusted(24, WEIGHTS)),
    "auto_quality": AutoLearner(objective=QualityAdjusted(24, WEIGHTS[:1])),
    "policy_tree_auto": PolicyTree("auto", objective=RestrictedMean(24)),
    "averaged": AutoLearner(objective=RestrictedMean(24), min_gain={"targeted": 1}),
    "auto_causes": AutoLearner(objective=Incidence(12)),
    "auto_tailored": AutoLearner(objective=RestrictedMean(24)),
    "q_twin_splines": QLearner(
        Bujar("pspline", twin=True, tuning=False, mstop2=10, iter_bj=2, max_cycle=1),
        objective=RestrictedMean(24),
    ),
    "q_coded": QLearner("linear", objective=RestrictedMean(24)),
    "q_adaptive": QLearner("adaptive", objective=RestrictedMean(24)),
    "visits": QLearner("auto", objective=RestrictedMean(5)),
}
VISITS = Cohort(n=300, visits=5, base_rate=0.1).trial(seed=0)
NAMES = {1: list(LEARNERS), 2: [*LEARNERS, *SINCE_FORMAT_2]}
# Format 3 only adds keys, for one patient's answer. It has each learner and each new record.
NAMES[3] = [*LEARNERS, "policy_tree_auto", "auto_tailored", "q_adaptive"]


def fitted(name):
    if name == "visits":
        return SINCE_FORMAT_2[name].set_params(random_state=0).fit(VISITS)
    stages = STAGES[:1] if name.startswith(("outcome", "auto_")) else STAGES
    patients = (
        PATIENTS if name in LEARNERS else PATIENTS.query("age <= 70 or induction == 'standard'")
    )
    if name == "auto_tailored":
        stages = [replace(STAGES[0], tailor_on=["age", "wbc"])]
    if name == "q_twin_splines":
        stages = [Stage("induction", ["age"])]
        patients = PATIENTS
    causes = [1, 2] if name == "auto_causes" else None
    if causes:
        patients = patients.assign(died=patients["died"] * (1 + (patients.index % 3 == 0)))
    if name == "q_coded":
        patients.attrs = {
            "value_labels": {"induction": {"standard": "7+3"}, "age": {99: "over 90"}}
        }
    learner = (LEARNERS | SINCE_FORMAT_2)[name].set_params(random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        return learner.fit(Trial(patients, "months", "died", stages=stages, causes=causes))


def unpack(file):
    """A saved regime's document and arrays."""
    with zipfile.ZipFile(file) as archive:
        document = json.loads(archive.read("regime.json"))
        return document, [np.load(archive.open(f"{i}.npy")) for i in range(document["n_arrays"])]


def pack(file, document, arrays):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("regime.json", json.dumps(document))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w") as entry:
                np.save(entry, array)


def answers(regime):
    tables = []
    patients = VISITS.frame.reset_index() if len(regime.n_patients_) > 2 else PATIENTS
    for stage in regime.n_patients_:
        tables.append(regime.recommend(patients[:41], stage).rename(f"arm {stage}"))
        if hasattr(regime, "q_values"):
            q_values = regime.q_values(patients[:41], stage).rename_axis(columns=None)
            tables.append(q_values if patients is PATIENTS else q_values.add_suffix(f" at {stage}"))
    return pd.concat(tables, axis=1)


def contrasts(regime):
    """Each stage's intervals and explanations, between its first two arms."""
    tables = {}
    for k, stage in enumerate(regime.stages_):
        if regime.has_intervals(k):
            asked = (PATIENTS[:8], *stage.arms[:2], k + 1)
            table = regime.contrast(*asked).drop(columns="mark").join(regime.explain(*asked))
            tables[k + 1] = table.add_suffix(f" at {k + 1}")
    return pd.concat([PATIENTS["patient"][:8], *tables.values()], axis=1)


if __name__ == "__main__":
    (folder := FOLDERS[max(FOLDERS)]).mkdir(exist_ok=True)
    for name in (name for name in NAMES[max(FOLDERS)] if not (folder / f"{name}.bjq").exists()):
        save_regime(regime := fitted(name), folder / f"{name}.bjq")
        answers(regime).to_csv(folder / f"{name}.csv", index=False)
        contrasts(regime).to_csv(folder / f"{name}.contrasts.csv", index=False)
