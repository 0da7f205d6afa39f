from itertools import permutations

import pandas as pd

from bjq_py.tables import widen


def test_values_keep_their_labels_in_any_order():
    cells = {("b", "y"): 1, ("a", "y"): 2, ("b", "x"): 3, ("a", "x"): 4}
    for order in permutations(cells):
        table = widen(pd.Series({cell: cells[cell] for cell in order}))
        assert {cell: table.loc[cell] for cell in cells} == cells
        assert (table.index[0], table.columns[0]) == order[0]
