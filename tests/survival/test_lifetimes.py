import numpy as np
import pytest
from numpy.testing import assert_allclose

from bjq_py.survival.hazard_sums import capped_means
from bjq_py.survival.lifetimes import ProportionalLifetimes, ShiftedLifetimes
from bjq_py.survival.residuals import ResidualDistribution

MASSES = np.array([0.25, 0.25, 0.5])


def shifted(location, values, log_scale):
    residuals = ResidualDistribution(np.array(values), MASSES, open_mass=0.5)
    return ShiftedLifetimes(np.array(location), residuals, log_scale, smallest_time=0.01)


@pytest.fixture(params=["log", "time", "proportional"])
def one_two_or_eight(request):
    """A time of 1, 2 or 8 with chances 1/4, 1/4 and 1/2, where the 8 was censored."""
    if request.param == "log":
        return shifted([np.log(2)], np.log([0.5, 1, 4]), log_scale=True)
    if request.param == "time":
        return shifted([2.0], [-1.0, 0, 6], log_scale=False)
    baseline = -np.log([0.75, 0.5, 0.5]) / 3
    return ProportionalLifetimes(np.array([3.0]), np.array([1.0, 2, 8]), baseline, 0.01)


def test_survival_on_paper(one_two_or_eight):
    curve = [one_two_or_eight.survival(time)[0] for time in (0, 0.9, 1, 2, 8, 100)]
    assert_allclose(curve, [1, 1, 0.75, 0.5, 0.5, 0.5])


def test_means_on_paper(one_two_or_eight):
    means = [one_two_or_eight.restricted_mean(horizon)[0] for horizon in (0.5, 3, np.inf)]
    assert_allclose(means, [0.5, 0.75 + 1.5, 0.75 + 4])
    assert one_two_or_eight.tail_share() == pytest.approx(4 / 4.75)


@pytest.mark.parametrize(("horizon", "elapsed"), [(np.inf, 0), (4, 0), (np.inf, 1), (4, 1)])
def test_mean_log_on_paper(one_two_or_eight, horizon, elapsed):
    expected = MASSES @ np.log(np.minimum(elapsed + np.array([1, 2, 8]), horizon))
    assert one_two_or_eight.mean_log(horizon, elapsed)[0] == pytest.approx(expected, abs=0.005)


def test_a_negative_time_counts_as_zero():
    lifetimes = shifted([0.5], [-1.0, 0, 6], log_scale=False)
    assert lifetimes.restricted_mean(np.inf)[0] == pytest.approx(0.25 * 0.5 + 0.5 * 6.5)


def test_mean_given_survival_on_paper():
    baseline = -np.log([0.75, 0.5, 0.5])
    lifetimes = ProportionalLifetimes(np.ones(3), np.array([1.0, 2, 8]), baseline, 0.01)
    assert_allclose(lifetimes.mean_given_survival(np.array([1, 2, 9.0])), [6, 8, 9])


def test_proportional_means_equal_the_sum_over_every_step():
    rng = np.random.default_rng(0)
    knots, baseline = np.cumsum(rng.exponential(size=(2, 3000)), axis=1) / [[1], [500]]
    risk = np.exp(rng.normal(0, 2, 200))
    after = rng.uniform(-2000, 2900, 200)
    cap = np.where(np.arange(200) % 2, np.inf, after.clip(0) + rng.uniform(0, 1500, 200))
    spent = np.r_[0, baseline][np.searchsorted(knots, after, side="right")]
    surviving = np.exp(-risk[:, None] * np.maximum(baseline[:-1] - spent[:, None], 0))
    expected = np.minimum(knots[0], cap) + (
        surviving * np.diff(np.minimum(knots, cap[:, None]))
    ).sum(axis=1)
    np.testing.assert_allclose(capped_means(risk, knots, baseline, after, cap), expected, rtol=1e-9)
