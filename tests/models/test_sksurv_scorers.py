"""scikit-survival's scorers read predict as a risk, and ours is a time."""

import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer, concordance_index_ipcw
from sksurv.util import Surv

from bjq_py import Cox
from bjq_py.exceptions import DataWarning

from helpers.samples import regression

X, OUTCOME = regression()
Y = Surv.from_dataframe("event", "time", OUTCOME)


@pytest.mark.parametrize("model", [Cox(), make_pipeline(StandardScaler(), Cox())])
def test_a_scorer_draws_a_warning(model):
    scored = as_concordance_index_ipcw_scorer(model, tau=5).fit(X, Y)
    with pytest.warns(DataWarning, match="this score is reversed"):
        assert scored.score(X, Y) < 0.5


def test_the_documented_way_scores_as_their_own_cox_model_does():
    theirs = as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis(), tau=5).fit(X, Y)
    ours, *_ = concordance_index_ipcw(Y, Y, -Cox().fit(X, Y).predict(X), tau=5)
    assert ours == pytest.approx(theirs.score(X, Y))
