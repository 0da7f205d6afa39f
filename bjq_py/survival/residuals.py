"""The distribution of censored residuals, and their conditional means."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import saved
from bjq_py.survival.censored import EXACT, LEFT_CENSORED, RIGHT_CENSORED, Censored
from bjq_py.survival.turnbull import self_consistent

# A saved distribution's masses must add up to 1 within this.
_MASS_TOLERANCE = 1e-6


def _fault(residuals: "ResidualDistribution", _: object) -> str | None:
    """What is wrong with a saved distribution, if anything."""
    values_rise = (np.diff(residuals.values) >= 0).all()
    if values_rise and abs(residuals.masses.sum() - 1) < _MASS_TOLERANCE:
        return None
    return "must have rising values, and masses that add up to 1"


@saved(
    "residuals",
    check=_fault,
    values=numbers("values"),
    masses=numbers("values"),
    open_mass=NUMBER,
)
@dataclass(frozen=True)
class ResidualDistribution:
    """A discrete distribution with increasing values and total mass one.

    ``open_mass`` is the part of the last value's mass that belongs to censored residuals, and so
    lies in truth somewhere beyond it.
    """

    values: Floats
    masses: Floats
    open_mass: float

    def shift_to_mean(self, residuals: Censored) -> Floats:
        """How far each residual is from its mean given its censoring: 0 for the exact ones."""
        shift = np.zeros(len(residuals.value))
        right = residuals.status == RIGHT_CENSORED
        left = residuals.status == LEFT_CENSORED
        shift[right] = _mean_beyond(self.values, self.masses, residuals.value[right])
        shift[left] = -_mean_beyond(-self.values[::-1], self.masses[::-1], -residuals.value[left])
        return shift

    def in_groups(self, n_groups: int) -> tuple[Floats, Floats]:
        """The means and the masses of at most so many narrow groups of neighbouring values."""
        if len(self.values) <= n_groups:
            return self.values, self.masses
        # Both of these run from 0 to 1, so a group is narrow in mass and in value.
        by_mass = np.cumsum(self.masses) - self.masses / 2
        by_value = (self.values - self.values[0]) / np.ptp(self.values)
        group = ((by_mass + by_value) * n_groups / 2).astype(int)
        masses = np.bincount(group, self.masses).astype(float)
        totals = np.bincount(group, self.masses * self.values)
        has_mass = masses > 0
        return totals[has_mass] / masses[has_mass], masses[has_mass]


def residual_distribution(residuals: Censored) -> ResidualDistribution:
    """Estimate by Kaplan-Meier, or self-consistently if any residual is left-censored."""
    if residuals.has_left_censoring:
        values, masses = self_consistent(residuals)
    else:
        values, masses = _kaplan_meier(
            residuals.value, residuals.status, residuals.weight, order=np.argsort(residuals.value)
        )
    last = residuals.take(residuals.value == residuals.value.max())
    beyond = last.weight[last.status == RIGHT_CENSORED].sum()
    share = beyond / (beyond + last.weight[last.exact].sum()) if beyond else 0.0
    return ResidualDistribution(values, masses, open_mass=float(masses[-1] * share))


def _mean_beyond(values: Floats, masses: Floats, bounds: Floats) -> Floats:
    """Mean distance to the values strictly above each bound, or 0 where there are none."""
    mass_above = np.cumsum(masses[::-1])[::-1]
    mean_above = np.cumsum((masses * values)[::-1])[::-1] / mass_above
    first = np.minimum(np.searchsorted(values, bounds, side="right"), len(values) - 1)
    return np.maximum(mean_above[first] - bounds, 0.0)


@kernel
def _kaplan_meier(
    residual: Floats, status: Ints, weight: Floats, order: Ints
) -> tuple[Floats, Floats]:
    """Values and masses of the Kaplan-Meier estimate. ``order`` sorts the residuals upward."""
    n = len(order)
    at_risk = np.empty(n)
    total = 0.0
    for position in range(n - 1, -1, -1):
        total += weight[order[position]]
        at_risk[position] = total

    values = np.empty(n)
    masses = np.empty(n)
    count = 0
    surviving = 1.0
    position = 0
    while position < n:
        first = position
        value = residual[order[position]]
        events = 0.0
        while position < n and residual[order[position]] == value:
            if status[order[position]] == EXACT:
                events += weight[order[position]]
            position += 1
        # The largest residual counts as an event, so that the masses add up to 1.
        if events > 0 or position == n:
            values[count] = value
            masses[count] = surviving if position == n else surviving * events / at_risk[first]
            surviving -= masses[count]
            count += 1
    return values[:count], masses[:count]
