import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.sampling.sampling_design import SamplingDesign

SCORES = np.array([1.0, 3.0, 4.0, 8.0, 2.0, 6.0])
ROWS = np.arange(6)


def test_independent_patients_get_the_usual_standard_error():
    found = estimate_mean(SCORES, SamplingDesign.of(ROWS))
    assert_allclose([found.value[0], found.std_error[0]], [4, stats.sem(SCORES)])
    assert found.margin(0.025)[0] == pytest.approx(1.959964 * stats.sem(SCORES))


def test_equal_clusters_get_the_t_interval_of_their_means():
    found = estimate_mean(SCORES, SamplingDesign.of(ROWS, cluster=ROWS // 2))
    low, _ = stats.ttest_1samp([2, 6, 4], 0).confidence_interval()
    assert found.value[0] - found.margin(0.025)[0] == pytest.approx(low)


def test_weights_on_paper():
    # The mean is 3, and the shares 1/4, 1/4 and 1/2 times the residuals are -3/4, -1/4 and 1.
    found = estimate_mean(
        np.array([0.0, 2, 5]), SamplingDesign.of(ROWS[:3], weight=np.array([2, 2, 4.0]))
    )
    assert_allclose([found.value[0], found.std_error[0] ** 2], [3, 26 / 16 * 3 / 2])


def test_imputations_follow_rubins_rules():
    shifts = np.array([-1.0, 0, 1])
    found = estimate_mean((SCORES + shifts[:, None])[..., None], SamplingDesign.of(ROWS))
    within = stats.sem(SCORES) ** 2
    between = (1 + 1 / 3) * shifts.var(ddof=1)
    assert found.std_error[0] ** 2 == pytest.approx(within + between)
    assert found.degrees_of_freedom[0] == pytest.approx(2 * (1 + within / between) ** 2)
