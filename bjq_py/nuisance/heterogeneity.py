"""Tests of whether an effect varies with covariates (docs/methods.md, "Effect modifiers")."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.nuisance.shapes import Shape
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# More clusters than this share their multipliers, so that the draws cost the same at any size.
_MOST_MULTIPLIERS = 512
# A shape is tried only if each arm has this many known outcomes on either side of its mean.
LEAST_ON_AN_ARM = 5
# The largest statistic's share of the level. The sum of squares gets the rest.
_SHARE_OF_LARGEST = 0.75
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class PairScores:
    """Each patient's score for one arm less that for another, or NaN if either is closed.

    ``seen`` is by side and patient: whether they got that arm and their outcome is known.
    Each row of ``deviations`` is a change in the scores whose square adds to every variance.
    ``precision`` weights the patients in the regressions, and may depend only on their history.
    """

    arms: tuple[int, int]
    scores: Floats
    observed: Bools
    deviations: Floats
    precision: Floats | float = 1.0


@dataclass(frozen=True)
class Modification:
    """A covariate's shape and pair of arms with the most evidence, and the regression's slope.

    ``statistic`` is the squared z less the ``penalty`` for the other shapes and pairs. ``largest``
    has its null draws. ``squares`` is the prior mean of the squared z, and then its null draws.
    """

    shape: Shape
    arms: tuple[int, int]
    n: int
    slope: float
    std_error: float
    penalty: float
    statistic: float
    largest: Floats
    squares: Floats

    @property
    def p_value(self) -> float:
        """Of "the effects do not vary with this covariate"."""
        return _p_value(self.statistic, self.largest)

    def margin(self, confidence: float) -> float:
        """Half the width of an interval that holds for all of its shapes and pairs at once."""
        critical = np.quantile(self.largest, confidence, method="higher") + self.penalty
        return float(np.sqrt(np.maximum(critical, 0)) * self.std_error)


@dataclass(frozen=True)
class _Slopes:
    """A pair's regressions on the ``kept`` shapes. ``terms`` are what the signs multiply."""

    arms: tuple[int, int]
    n: int
    kept: Ints
    slopes: Floats
    variance: Floats
    terms: Floats

    def tested(self, shapes: Sequence[Shape], draws: Floats) -> Modification:
        prior = np.array([shapes[j].prior for j in self.kept])
        penalty = -2 * np.log(prior := prior / prior.sum())
        observed = (self.slopes**2 / self.variance).astype(np.float32)
        squares = np.column_stack([observed, draws**2]).astype(float)
        statistics = squares - penalty[:, None]
        j = statistics[:, 0].argmax()
        # The values would keep a column of every covariate in memory.
        shape = replace(shapes[self.kept[j]], values=np.empty(0))
        return Modification(
            shape, self.arms, self.n, self.slopes[j], np.sqrt(self.variance[j]), penalty[j],
            statistics[j, 0], statistics[:, 1:].max(axis=0), prior @ squares,
        )  # fmt: skip


class Multipliers:
    """Random signs for the patients' clusters, from which every test takes its null draws."""

    def __init__(self, sample: SamplingDesign, n_deviations: int, n_draws: int, seed: int) -> None:
        self._weight = sample.weight
        cluster = np.unique(sample.cluster, return_inverse=True)[1]
        rng, n_clusters = np.random.default_rng(seed), cluster.max() + 1
        sign = rng.permutation(n_clusters) % _MOST_MULTIPLIERS
        # A patient who is a cluster alone needs no sum.
        alone = n_clusters == len(cluster)
        self._cluster: Ints | None = None if alone else cluster
        self._sign = sign[cluster] if alone else sign
        size = min(n_clusters, _MOST_MULTIPLIERS) + n_deviations, n_draws
        self._signs = 2 * rng.integers(2, size=size, dtype=np.int8).astype(np.float32) - 1

    def modification(
        self, shapes: Sequence[Shape], recorded: Bools, pairs: Iterable[PairScores]
    ) -> Modification | None:
        """Test the shapes of a covariate, which the ``recorded`` patients have, if any can be."""
        design = np.zeros((len(shapes), len(recorded)))
        for row, shape in zip(design, shapes, strict=True):
            row[slice(None) if recorded.all() else recorded] = shape.values
        fitted = [each for pair in pairs if (each := self._regress(design, recorded, pair))]
        if not fitted:
            return None
        # One product for all the pairs, as reading the signs takes longer than using them.
        draws = np.vstack([each.terms for each in fitted]) @ self._signs
        by_pair = np.split(draws, np.cumsum([len(each.terms) for each in fitted[:-1]]))
        tested = [each.tested(shapes, own) for each, own in zip(fitted, by_pair, strict=True)]
        best, shared = max(tested, key=lambda each: each.statistic), 2 * np.log(len(tested))
        return replace(
            best,
            penalty=best.penalty + shared,
            statistic=best.statistic - shared,
            largest=np.max([each.largest for each in tested], axis=0) - shared,
            squares=np.mean([each.squares for each in tested], axis=0),
        )

    def _regress(self, design: Floats, recorded: Bools, pair: PairScores) -> _Slopes | None:
        used = recorded & ~np.isnan(pair.scores)
        if not used.any():
            return None
        weight, scores = used * self._weight * pair.precision, np.where(used, pair.scores, 0.0)
        share = weight / weight.sum()
        residuals, deviations = scores - share @ scores, np.nan_to_num(pair.deviations)
        if abs(residuals[used]).max() <= 1e-9 * abs(scores).max():
            return None
        observed, parts = pair.observed & used, []
        for first in range(0, len(design), step := _CELLS_AT_ONCE // len(used) + 1):
            some = design[first : first + step]
            centred = some - (some @ share)[:, None]
            by_arm = [centred.compress(own, axis=1) for own in observed]
            sides = [side.sum(axis=1) for own in by_arm for side in (own > 1e-9, own < -1e-9)]
            if len(kept := np.flatnonzero(np.min(sides, axis=0) >= LEAST_ON_AN_ARM)):
                centred = centred if len(kept) == len(some) else centred[kept]
                parts.append((first + kept, *self._slopes(centred, share, residuals, deviations)))
        if not parts:
            return None
        return _Slopes(pair.arms, int(used.sum()), *map(np.concatenate, zip(*parts, strict=True)))

    def _slopes(
        self, centred: Floats, share: Floats, residuals: Floats, deviations: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By shape: the slope, its variance, and the terms that the signs multiply."""
        weighted = centred * share
        squares = np.einsum("ji,ji->j", weighted, centred)[:, None]
        extra = weighted @ deviations.T / squares
        weighted *= residuals
        terms = weighted if self._cluster is None else _sums(self._cluster, weighted)
        variance = np.einsum("ji,ji->j", terms, terms) / squares[:, 0] ** 2 + (extra**2).sum(axis=1)
        by_sign = _sums(self._sign, terms) / squares
        signed = np.hstack([by_sign, extra])
        signed /= np.linalg.norm(signed, axis=1, keepdims=True)
        return by_sign.sum(axis=1), variance, signed.astype(np.float32)


def _sums(group: Ints, rows: Floats) -> Floats:
    return np.array([np.bincount(group, row) for row in rows])


def adjusted_p_values(found: Sequence[Modification]) -> Floats:
    """With allowance for having tried every covariate, by Westfall and Young's step-down."""
    adjusted, largest = np.empty(len(found)), np.array(-np.inf)
    weakest_first = np.argsort([each.statistic for each in found])
    for j in weakest_first:
        largest = np.maximum(largest, found[j].largest)
        adjusted[j] = _p_value(found[j].statistic, largest)
    adjusted[weakest_first[::-1]] = np.maximum.accumulate(adjusted[weakest_first[::-1]])
    return adjusted


def overall_p_value(found: Sequence[Modification]) -> float:
    """Of "no effect varies": the better of the largest statistic and the sum of squares."""
    largest = np.max([np.r_[each.statistic, each.largest] for each in found], axis=0)
    squares = np.sum([each.squares for each in found], axis=0)
    by_largest, by_squares = (rankdata(-_rounded(each), "max") for each in (largest, squares))
    combined = np.minimum(by_largest / _SHARE_OF_LARGEST, by_squares / (1 - _SHARE_OF_LARGEST))
    return float(np.mean(combined <= combined[0]))


def _p_value(observed: float, draws: Floats) -> float:
    return float(np.mean(_rounded(np.r_[observed, draws]) >= _rounded(np.array(observed))))


def _rounded(statistics: Floats) -> Floats:
    """With few clusters some draws repeat the data, and single precision must not hide that."""
    return statistics.round(3)
