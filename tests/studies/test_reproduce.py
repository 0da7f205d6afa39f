import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from bjq_py import reproduce
from bjq_py.cli import main
from bjq_py.studies.catalogue import STUDIES


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_runs_prints_and_saves(name, request, tmp_path):
    if "CALGB" in STUDIES[name].title:
        request.getfixturevalue("trial_files")
    result = reproduce(name, replicates=2 if STUDIES[name].replicates else None, n_jobs=2)
    assert repr(result).startswith(name)
    written = result.save(tmp_path)
    assert len(written) == len(result.tables) + len(result.figures) > 0
    assert all(path.stat().st_size > 50 for path in written)
    assert all(table.notna().any().all() for table in result.tables.values())


def test_table_5_as_published_and_table_6_as_r_gives_it(trial_files):
    second, first = (reproduce(f"boosting-table{k}").tables["recommended"] for k in (5, 6))
    assert list(second.loc["BJ", ["1", "0", "V"]]) == [95, 74, 4476]
    assert second.loc["BJ", "p"] == pytest.approx(2.16e-5, abs=0.005e-5)
    assert list(first.loc["BJ", ["1", "0"]]) == [313, 75]


def test_quick_mode_beats_the_papers_floor_with_any_workers():
    one, two = (reproduce("linear-table1", quick=True, n_jobs=n) for n in (1, 2))
    assert_frame_equal(one.tables["accuracy"], two.tables["accuracy"], check_exact=True)
    assert one.replicates == 4
    assert np.all(one.tables["accuracy"].loc[1000, "mean"] > 0.9)


def test_the_command(capsys, tmp_path):
    assert main(["reproduce"]) == 0
    assert "boosting-table1" in capsys.readouterr().out
    assert main(["reproduce", "linear-figure4", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "linear-figure4-figure.png").read_bytes().startswith(b"\x89PNG")
    assert main(["reproduce", "linear-tabel1"]) == 2
    assert "Did you mean 'linear-table1'" in capsys.readouterr().err
