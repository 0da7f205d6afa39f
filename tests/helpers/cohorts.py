"""Real tables of covariates, under simulated arms and outcomes with a known truth.

Nothing here uses the library's estimators. Every confounder is among the covariates, and a truth is
a mean over the same patients of what each can expect on each arm.
"""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
import pandas as pd
from lifelines.datasets import _load_dataset
from scipy.special import expit, ndtri

from bjq_py import Design, RestrictedMean, Stage, SurvivalAt, Trial, read_table

HORIZON = 24
_MOST_PATIENTS = 3000
_LUCK = -np.log((np.arange(400) + 0.5) / 400)
_ACTG = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
_BYAR = "stage age wt pf hx sbp dbp ekg hg sz sg ap bm"
_IST = (
    "RDELAY RCONSC SEX AGE RSLEEP RATRIAL RCT RVISINF RHEP24 RASP3 RSBP RDEF1 RDEF2 RDEF3 RDEF4 "
    "RDEF5 RDEF6 RDEF7 RDEF8 STYPE"
)
# Dates, outcomes and the treatment. Activities of daily living were recorded only in survivors.
_NOT_BASELINE = "sadmdte dschdte dthdte lstctdte death t3d30 dth30 swang1 ptid adld3p"


def rhc_covariates(frame):
    return [name for name in frame.columns[1:] if name not in _NOT_BASELINE.split()]


@cache
def real_table(name, folder):
    if name == "ACTG 175":
        return _load_dataset("ACTG175.csv")[_ACTG.split()]
    if name == "Byar":
        return pd.read_csv(folder / "byar_prostate.csv")[_BYAR.split()]
    if name == "IST":
        return read_table(folder / "IST.rda", _IST.split())
    frame = pd.read_csv(folder / "rhc.csv")
    return frame[rhc_covariates(frame)]


@dataclass(frozen=True)
class Cohort:
    seed: int = 0
    table: str = "ACTG 175"
    # "randomized", or by a "few" strong confounders, "many" weak ones, or "curved" ones.
    allocation: str = "many"
    # Whether a number acts by its "rank", as a laboratory value's logarithm does, or "raw".
    scale: str = "rank"
    # The patients in a site, or 0 for no sites. Better sites treat more and lose fewer.
    site_size: int = 0
    clustered: bool = False
    # A test that is "not done" in the frail, a diagnosis that is "mostly blank", or "none".
    blanks: str = "none"
    # "random", or "by history": by the covariates, sites and blanks, and more so on one arm.
    dropout: str = "random"
    # Whether there is a second decision, at which the sick leave, and more so after one arm.
    leaving: bool = False
    few_events: bool = False
    # "none", or a hazard ratio that is "constant" or "varying".
    effect: str = "none"
    at_a_time: bool = False
    population: str = "all"

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 0])

        def one(*options):
            return options[rng.integers(len(options))]

        table = one("ACTG 175", "rhc", "IST", "Byar")
        allocation = one("randomized", "few", "many", "many", "curved")
        site_size = one(0, 0, 20, 60 if table != "Byar" else 20)
        few_events = one(False, False, False, table != "Byar")
        return cls(
            seed=seed,
            table=table,
            allocation=allocation,
            scale=one("rank", "raw"),
            site_size=site_size,
            clustered=one(False, site_size > 0),
            blanks=one("none", "not done", "mostly blank"),
            dropout=one("random", "by history"),
            leaving=one(False, False, False, not few_events),
            few_events=few_events,
            effect=one("none", "constant", "varying"),
            at_a_time=one(False, False, True),
            population=one("all", "all", "all", "treated", "overlap"),
        )

    def __str__(self):
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        return ", ".join(f"{f.name}={getattr(self, f.name)}" for f in changed)

    @property
    def objective(self):
        return SurvivalAt(HORIZON) if self.at_a_time else RestrictedMean(HORIZON)

    @property
    def design(self):
        """What its analyst would state."""
        if self.allocation != "randomized":
            return Design(propensity="auto", censoring="auto")
        is_random = self.dropout == "random" and not self.leaving
        return Design() if is_random else Design(censoring="auto")

    def simulate(self, folder):
        """The trial, the true effect in the population, and the bias of the crude difference."""
        rng = np.random.default_rng([self.seed, 1])
        table = real_table(self.table, folder)
        frame = table.iloc[rng.permutation(len(table))[:_MOST_PATIENTS]].reset_index(drop=True)
        n = len(frame)
        terms = _terms(frame, self.scale)
        risk, choice = self._risk_and_choice(terms, rng)
        modifier = terms[:, rng.integers(terms.shape[1])].clip(-2, 2)

        if self.site_size:
            site = rng.integers(n // self.site_size, size=n)
            quality = rng.normal(size=n)[site]
            frame["site"] = [f"s{code}" for code in site]
            risk = risk - 0.35 * quality
            choice = choice - 0.5 * quality
        if self.blanks == "not done":
            frail = rng.random(n) < 0.35
            test = rng.normal(size=n)
            frame["test"] = np.where(frail, np.nan, np.exp(test))
            risk = risk + 0.6 * (frail - 0.35) + 0.2 * test
            choice = choice + 1.0 * (frail - 0.35)
        if self.blanks == "mostly blank":
            second = rng.choice(4, n, p=[0.76, 0.08, 0.08, 0.08])
            frame["second"] = np.array([None, "lung", "liver", "kidney"])[second]
            risk = risk + np.array([-0.15, 0.3, 0.5, 0.8])[second]
            choice = choice + np.array([-0.2, 0.5, 0.9, 0.7])[second]
        covariates = list(frame)

        propensity = np.full(n, 0.5) if self.allocation == "randomized" else expit(choice - 0.3)
        arm = 1 * (rng.random(n) < propensity)
        log_ratio = {"none": 0, "constant": -0.3, "varying": -0.2 + 0.3 * modifier}[self.effect]
        base_rate = 0.0015 if self.few_events else 0.03
        rates = base_rate * np.exp(np.column_stack([risk, risk + log_ratio]))
        start = np.zeros(n)
        if self.leaving:
            # Everyone lives to the second decision, whose arms do nothing.
            start = rng.uniform(2, 6, n)
            marker = rng.normal(size=n)
            rates = rates * np.exp(0.9 * (marker > 0.5))[:, None]
        death = start + rng.exponential(size=n) / rates[np.arange(n), arm]

        loss = 0.012 * np.exp((self.dropout == "by history") * (0.2 + 0.5 * arm) * risk.clip(-2, 2))
        censoring = np.minimum(rng.exponential(1 / loss), rng.uniform(20, 60, n))
        stages = [Stage("arm", covariates)]
        if self.leaving:
            reached = censoring > start
            leaves = reached & (rng.random(n) < (marker > 0.5) * np.where(arm, 0.5, 0.15) + 0.03)
            censoring = np.where(leaves, start, censoring)
            frame["start"] = np.where(reached, start, np.nan)
            frame["marker"] = np.where(reached, marker, np.nan)
            frame["arm2"] = np.where(reached & ~leaves, rng.integers(2, size=n), np.nan)
            stages.append(Stage("arm2", ["marker"], start="start"))
        frame = frame.assign(arm=arm, time=np.minimum(death, censoring), event=death <= censoring)
        trial = Trial(
            frame.assign(id=np.arange(n)),
            "time",
            "event",
            stages=stages,
            id="id",
            cluster="site" if self.clustered else None,
            design=self.design,
        )

        times = start[:, None, None] + _LUCK / rates[..., None]
        means = (times > HORIZON if self.at_a_time else np.minimum(times, HORIZON)).mean(axis=2)
        tilt = {"all": None, "treated": propensity, "overlap": propensity * (1 - propensity)}
        truth = np.average(means[:, 1] - means[:, 0], weights=tilt[self.population])
        treated = np.average(means[:, 1], weights=propensity)
        crude = treated - np.average(means[:, 0], weights=1 - propensity)
        return trial, truth, crude - truth

    def _risk_and_choice(self, terms, rng):
        """The log hazard ratio and the log odds of treatment, which share most of their terms."""
        n_terms = terms.shape[1]
        coef = rng.normal(size=n_terms)
        if self.allocation in ("few", "curved"):
            coef *= rng.permutation(n_terms) < 4
        shared = _standardised(terms @ coef)
        if self.allocation == "curved":
            most_varied = np.argsort([-len(np.unique(term)) for term in terms.T], kind="stable")
            first, second = terms[:, rng.permutation(most_varied[:4])[:2]].clip(-2, 2).T
            shared = _standardised(shared + 0.6 * first**2 + 1.5 * (second > 0.5))
        own = _standardised(terms @ rng.normal(size=n_terms))
        return 0.6 * shared, 0.7 * shared + 0.3 * own


def _terms(frame, scale):
    """What was recorded, as standardised numbers. A blank counts as an ordinary value."""
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "if" and column.nunique() > 5:
            values = ndtri(column.rank() / (column.count() + 1)) if scale == "rank" else column
            columns.append(values.fillna(values.median()))
        else:
            indicators = pd.get_dummies(column.astype(object), dtype=float)
            columns += [indicators[level] for level in indicators.columns[1:]]
    terms = np.column_stack(columns).astype(float)
    return _standardised(terms[:, terms.std(axis=0) > 0]).clip(-4, 4)


def _standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)
