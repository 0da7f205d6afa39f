import numpy as np
import pytest
from numpy.testing import assert_allclose

from bjq_py.survival.censored import Censored
from bjq_py.survival.incidence import IncidenceCurve, log_log_band

RNG = np.random.default_rng(0)
TIME = RNG.integers(1, 15, 80).astype(float)
CAUSE = RNG.integers(3, size=80)
WEIGHT = RNG.integers(1, 4, 80).astype(float)
CLUSTER = RNG.integers(20, size=80)


def in_r(values):
    return f"c({', '.join(map(str, values))})"


def curve(of_cause, weight=None, cluster=None):
    outcome = Censored(TIME, 1 * (CAUSE > 0), np.ones(80) if weight is None else weight, cluster)
    found = IncidenceCurve.of(outcome, of_cause)
    return found, found.std_error(np.arange(len(found.times)))


def test_kaplan_meier_its_band_and_its_median_are_rs(r, needs_r):
    needs_r("survival")
    outcome = f"survival::Surv({in_r(TIME)}, {in_r(CAUSE)} > 0)"
    fit = f"survival::survfit({outcome} ~ 1, conf.type = 'log-log')"
    found, std_error = curve(CAUSE > 0)
    low, high = log_log_band(1 - found.estimate, std_error, 1.959963984540054)
    for name, ours in {"surv": 1 - found.estimate, "lower": low, "upper": high}.items():
        assert_allclose(ours[:-1], r(f"{fit}${name}")[:-1], rtol=1e-9)
    assert_allclose(found.time_to_half(), r(f"unname(quantile({fit}, 0.5)$quantile)"))


@pytest.mark.parametrize("cluster", [None, CLUSTER])
def test_the_standard_error_is_the_infinitesimal_jackknife(cluster):
    found, std_error = curve(CAUSE == 1, WEIGHT, cluster)
    units = np.arange(80) if cluster is None else cluster
    nudged = (curve(CAUSE == 1, WEIGHT * (1 + 1e-7 * (units == each)))[0] for each in set(units))
    slopes = np.array([(each.estimate - found.estimate) / 1e-7 for each in nudged])
    assert_allclose(std_error, np.sqrt((slopes**2).sum(axis=0)), rtol=1e-5)


def test_a_median_on_a_plateau_and_one_that_is_not_reached():
    def median(events):
        outcome = Censored.from_events(np.array([1.0, 2, 4, 8]), events := np.array(events) > 0)
        return IncidenceCurve.of(outcome, events).time_to_half()

    assert median([1, 1, 1, 1]) == 3
    assert np.isnan(median([1, 0, 0, 0]))


def test_the_interval_of_a_median_among_very_many_times_is_greenwoods():
    n = 40_000
    critical = 1.96
    times = np.arange(1.0, n + 1)
    events = np.random.default_rng(0).random(n) < 0.8
    at_risk = n - np.arange(n)
    survival = np.cumprod(1 - events / at_risk)[:-1]
    log_error = np.sqrt(np.cumsum(events[:-1] / (at_risk * (at_risk - 1))[:-1]))
    limits = [survival * np.exp(sign * critical * log_error) for sign in (-1, 1)]
    found = IncidenceCurve.of(Censored.from_events(times, events), events)
    assert found.interval_of_median(critical) == tuple(times[np.argmax(c <= 0.5)] for c in limits)
