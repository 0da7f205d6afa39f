"""The list of comparisons with R."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from bjq_py.validation import inputs, trials

# The tolerances (docs/results.md, "Agreement with R"). The first allows only for rounding.
_EXACT = 1e-8
# R finds a spline's penalty from a nearly singular matrix.
_SPLINES = 1e-6
# The two sides stop Newton's method at different points.
_NEWTON = 1e-6
# The two sides average differently over the fits among which Buckley-James oscillates.
_CYCLE = 1e-3
# In days. The smallest of the four arms' standard errors is a little above this.
_ONE_STANDARD_ERROR = 8


@dataclass(frozen=True)
class Case:
    """One function, run on both sides on ``prepare(the data set)`` and the ``options``."""

    name: str
    function: str
    data: str
    prepare: Callable[[pd.DataFrame], dict[str, Any]] = inputs.regression
    options: dict[str, Any] = field(default_factory=dict)
    package: str = "bujar"
    tolerance: float = _EXACT

    @property
    def script(self) -> str:
        """The file in r_reference that has R's side."""
        if self.function == "arm_results":
            return "arms.R"
        return f"{self.package}.R" if self.package in ("bujar", "grf") else "debian.R"


def _bujar(label: str, data: str, function: str = "one_fit", **arguments: Any) -> list[Case]:
    """A case for each of several data sets, all with one call of bujar."""
    tolerance = _SPLINES if arguments.get("learner") == "pspline" else _EXACT
    options = {"arguments": arguments}
    return [
        Case(f"{label}.{name}", function, name, options=options, tolerance=tolerance)
        for name in data.split()
    ]


def _q_learning(label: str, **arguments: Any) -> list[Case]:
    """The cases of Q-learning on bujar's fits: one stage, and then two with each recursion."""
    one_stage = Case(
        name=f"one_stage_{label}.actg175",
        function="one_stage",
        data="actg175",
        prepare=inputs.one_stage,
        options={"horizon": 1000, "arguments": arguments},
    )
    two_stages = [
        Case(
            name=f"two_stages_{label}_{recursion}.remission",
            function="two_stages",
            data="remission",
            prepare=inputs.two_stages_with_folds,
            options={"horizon": 36, "recursion": recursion, "arguments": arguments},
        )
        for recursion in ("corrected", "paper")
    ]
    return [one_stage, *two_stages]


def _package(
    package: str, function: str, data: str, prepare: Any, tolerance: float = _EXACT, **options: Any
) -> list[Case]:
    return [
        Case(
            name=f"{package}_{function}.{name}",
            function=function,
            data=name,
            prepare=prepare,
            options=options,
            package=package,
            tolerance=tolerance,
        )
        for name in data.split()
    ]


def _arm_results(package: str, **horizons: float) -> list[Case]:
    """The cases of ``compare_arms``, by the trial's name."""
    return [
        case
        for name, horizon in horizons.items()
        for case in _package(package, "arm_results", name, trials.arms, _NEWTON, horizon=horizon)
    ]


_CENSORED = "censored_0 censored_30 censored_60 censored_85"
_TREE: dict[str, Any] = {"learner": "tree", "nfold": 0}
_TWIN_SPLINES: dict[str, Any] = {"learner": "pspline", "twin": True}
_TWENTIETH: dict[str, Any] = {"tuning": False, "whichlambda": 20}
# With nfold above 1 and two cores, R spends seconds on every pass starting processes.
_SHORT: dict[str, Any] = {"iter_bj": 2, "max_cycle": 1}

CASES = [
    *_bujar("linear_aic", f"actg175_0 actg175_1 rossi gbsg2 lung {_CENSORED} tied wide"),
    *_bujar("linear_fixed", "actg175_1 actg175_2 censored_85 tied wide", tuning=False),
    *_bujar("linear_long", "chop", tuning=False, mstop=300, iter_bj=4, max_cycle=2),
    *_bujar("linear_gmdl", "gbsg2", method="gMDL", mstop=200, nu=0.3),
    *_bujar("linear_cv", "actg175_1 censored_60 wide", cv=True),
    *_bujar("linear_cv_7", "lung", cv=True, nfold=7, mstop=100),
    *_bujar("linear_uncentred", "actg175_3 censored_30", center=False),
    *_bujar("linear_mimpu_true", "rossi censored_60", mimpu=True, **_SHORT),
    *_bujar("linear_mimpu_false", "actg175_1 censored_60", mimpu=False, **_SHORT),
    *_bujar("linear_vector", "gbsg2", tuning=False, mstop=list(range(10, 260, 10))),
    *_bujar("linear_tol", "actg175_1", tol=1e-7),
    *_bujar("twin", "censored_30 censored_85 wide", twin=True, tuning=False),
    *_bujar("twin_tuned", "censored_60", twin=True, nu=0.05, mstop2=40),
    *_bujar("twin_untied", "actg175_1 tied", "one_fit_untied", twin=True, tuning=False),
    *_bujar("tree_1", "actg175_1 rossi censored_0 censored_85 wide", **_TREE),
    *_bujar("tree_2", "actg175_1 gbsg2 tied", degree=2, **_TREE),
    *_bujar("tree_5", "actg175_0 actg175_3", degree=5, rng=-7, mimpu=True, **_TREE),
    *_bujar("tree_default", "actg175_1", learner="tree", degree=2, **_SHORT),
    *_bujar("tree_one_core", "actg175_2", learner="tree", degree=3, nfold=3, n_cores=1),
    *_bujar("tree_cv", "lung", learner="tree", cv=True, **_SHORT),
    *_bujar("tree_cv_one_core", "actg175_1", learner="tree", degree=2, cv=True, n_cores=1),
    *_bujar(
        "pspline_fixed", "actg175_smooth censored_0 censored_85", learner="pspline", tuning=False
    ),
    *_bujar("pspline_aic", "censored_30 gbsg2", learner="pspline", mstop=200, **_SHORT),
    *_bujar("pspline_cv", "censored_60", learner="pspline", cv=True, mstop=200, **_SHORT),
    *_bujar("twin_tree", "censored_30 censored_85", twin=True, **_TREE),
    *_bujar("twin_tree_short", "wide actg175_1", twin=True, mstop2=30, **_TREE, **_SHORT),
    *_bujar("twin_tree_cv", "censored_60", learner="tree", twin=True, cv=True, n_cores=1, **_SHORT),
    *_bujar("twin_pspline", "censored_30 gbsg2", **_TWIN_SPLINES, tuning=False, **_SHORT),
    *_bujar("twin_pspline_aic", "censored_85", **_TWIN_SPLINES, mstop2=30),
    *_bujar("tree_interactions", "actg175_1 gbsg2", degree=4, rel_inf=True, **_TREE, **_SHORT),
    *_bujar("enet", "actg175_1 gbsg2 censored_85 wide", learner="enet"),
    *_bujar("enet_ridge", "lung wide", learner="enet", lamb=0.1, s=0.3),
    *_bujar("enet_fixed", "actg175_2 censored_60", learner="enet", lamb=1, s=0.9, tuning=False),
    *_bujar("enet_gcv", "censored_60 gbsg2", "tuned_enet"),
    *_bujar("lasso_fixed", "actg175_1 censored_85 wide", learner="enet2", **_TWENTIETH),
    *_bujar("lasso_cv", "lung wide", learner="enet2"),
    *_bujar("mcp_fixed", "gbsg2 wide", learner="mnet", gamma=1.5, **_TWENTIETH),
    *_bujar("mcp_cv", "censored_30", learner="mnet", nfold=3, rng=7),
    *_bujar("scad_fixed", "actg175_1 wide", learner="snet", **_TWENTIETH),
    *_bujar(
        "scad_given",
        "censored_60",
        learner="snet",
        tuning=False,
        lambda_=[0.2, 0.1, 0.05],
        whichlambda=2,
    ),
    *_bujar("scad_cv", "censored_60 gbsg2", learner="snet", gamma=3.7),
    *_bujar("held_out_linear", "actg175_1 wide", "cross_validated"),
    *_bujar("held_out_twin", "censored_30", "cross_validated", twin=True),
    *_bujar("held_out_tree", "actg175_1", "cross_validated", degree=2, **_TREE),
    *_bujar("held_out_pspline", "censored_30", "cross_validated", learner="pspline", tuning=False),
    *_q_learning("linear", tuning=False),
    *_q_learning("tree", degree=2, **_TREE)[:1],
    Case("table_5.calgb8923", "table_5", "calgb8923", inputs.logged_one_stage),
    *_package("survival", "kaplan_meier", "actg175_0 rossi lung", inputs.survival),
    *_package("survival", "cox", "actg175_0 rossi lung", inputs.survival, _NEWTON),
    *_arm_results("survival", colon=1825, veteran=365, retinopathy=48, stroke=180, checkmate=18),
    *_arm_results("survival", actg175_weights=30),
    *_arm_results("cmprsk", pbc=3000, actg175_causes=30),
    *_package("rms", "least_squares", "censored_0", inputs.regression, arguments={}),
    *_package(
        "rms", "least_squares", "censored_30 rossi lung", inputs.regression, _CYCLE, arguments={}
    ),
    *_package("mets", "fixed_arms", "actg175", inputs.one_stage, _ONE_STANDARD_ERROR, horizon=1000),
    *_package("prodlim", "pseudo_values", "rossi lung gbsg2", inputs.survival, 1e-9),
    *_package("lpSolve", "linear_program", "censored_30 tied wide", inputs.regression),
    *_package(
        "survival",
        "weighted_q",
        "remission",
        inputs.two_stages,
        horizon=36,
        utilities=[[0.6, 0.9], [0.7, 1]],
    ),
    *_package(
        "gbm", "trees", "censored_0 wide", inputs.off_grid, arguments={"degree": 3, "rng": 1}
    ),
    *_package("grf", "effect_summaries", "actg175_1 lung censored_0", inputs.scores),
    *(
        Case(f"grf_{label}.censored_30", "effect_summaries", "censored_30", prepare, package="grf")
        for label, prepare in [
            ("weights", partial(inputs.scores, weighted=True)),
            ("clusters", partial(inputs.scores, clustered=True)),
        ]
    ),
]
