"""R's numbers arrive as floats, unless they end in L."""

import pytest

from bjq_py import QLearner, analyze

from helpers.samples import one_stage, one_stage_frame


@pytest.mark.parametrize("name", ["repeats", "folds", "random_state"])
def test_a_count_that_is_a_float_is_told_how_to_write_it(name):
    with pytest.raises(ValueError, match=rf"{name} must .* write 3 and not 3\.0, or from R 3L"):
        analyze(one_stage(one_stage_frame()), QLearner(), **{name: 3.0})
