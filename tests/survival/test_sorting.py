import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bjq_py.survival.sorting import lexical_order, sort_again

DRAWS = {
    "smooth": lambda rng, n: rng.normal(size=n),
    "tied": lambda rng, n: rng.integers(3, size=n) * 1.0,
    "constant": lambda rng, n: np.zeros(n),
    "one outlier": lambda rng, n: np.r_[1e12, rng.random(n - 1)],
    "an infinite range": lambda rng, n: np.r_[-np.inf, rng.random(n - 1)],
}


@pytest.mark.parametrize("n", [1, 2, 63, 64, 65, 129, 5000])
@pytest.mark.parametrize("kind", DRAWS)
def test_it_is_a_stable_sort_from_any_order(kind, n):
    rng = np.random.default_rng(0)
    values = DRAWS[kind](rng, n)
    order = rng.permutation(n)
    expected = order[np.argsort(values[order], kind="stable")]
    assert_array_equal(sort_again(values, order), np.sort(values))
    assert_array_equal(order, expected)


def test_rows_sort_as_lexsort_sorts_them():
    values = [-np.inf, -2.5, -1e-300, -0.0, 0.0, 1e-300, 1.0, 1 + 2**-52, 256.0, np.inf]
    table = np.random.default_rng(0).choice(values, (3000, 3))
    assert_array_equal(lexical_order(table), np.lexsort(table.T[::-1]))
