import numpy as np
import pytest
from lifelines.utils import concordance_index

from bjq_py.survival.censored import LEFT_CENSORED, RIGHT_CENSORED, Censored
from bjq_py.survival.censoring import censoring_hazard
from bjq_py.survival.ranks import concordance, gehan_loss


@pytest.fixture(params=range(3))
def data(request):
    rng = np.random.default_rng(request.param)
    return Censored(rng.integers(15, size=60) + 0.0, rng.integers(-1, 2, 60), rng.uniform(1, 2, 60))


def test_concordance_matches_lifelines_with_ties():
    rng = np.random.default_rng(0)
    time, predicted = rng.integers(20, size=(2, 300)) + 0.0
    event = rng.random(300) < 0.6
    expected = concordance_index(time, predicted, event)
    assert concordance(Censored.from_events(time, event), predicted) == pytest.approx(expected)


def test_concordance_counts_every_pair_of_known_order(data):
    predicted = np.arange(60) % 7.0
    agreeing = pairs = 0
    for i in np.flatnonzero(data.status != RIGHT_CENSORED):
        for j in np.flatnonzero(data.status != LEFT_CENSORED):
            strict = not (data.exact[i] and data.exact[j])
            if data.value[i] < data.value[j] or (data.value[i] == data.value[j] and strict):
                weight = data.weight[i] * data.weight[j]
                pairs += weight
                agreeing += weight * (1 + np.sign(predicted[j] - predicted[i])) / 2
    assert concordance(data, predicted) == pytest.approx(agreeing / pairs)


def test_concordance_needs_a_pair():
    with pytest.raises(ValueError, match="two patients whose order is known"):
        concordance(Censored.from_events(np.arange(3.0), np.zeros(3, dtype=bool)), np.arange(3.0))


def test_gehan_loss_sums_over_pairs(data):
    expected = sum(
        data.weight[i] * data.weight[j] * max(data.value[j] - data.value[i], 0)
        for i in np.flatnonzero(data.status != RIGHT_CENSORED)
        for j in np.flatnonzero(data.status != LEFT_CENSORED)
    )
    assert gehan_loss(data.value, data.status, data.weight) == pytest.approx(expected)


def test_censoring_hazard_on_paper():
    # At 2 the event goes first and the last patient has not entered: 1 of 2. At 5 it is 1 of 2.
    entry = np.array([0, 0, 0, 3.0])
    exit = np.array([2, 2, 5, 6.0])
    hazard = censoring_hazard(entry, exit, np.array([False, True, True, False]), np.ones(4))
    assert hazard.before(np.array([2, 2.1, 5, 5.1])).tolist() == pytest.approx(np.log([1, 2, 2, 4]))
