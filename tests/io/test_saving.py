import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge

from bjq_py import BuckleyJames, ContrastLearner, QLearner, load_regime, save_regime

from helpers import saved
from helpers.samples import one_stage, one_stage_frame

pytestmark = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
TRIAL = one_stage(one_stage_frame())


@pytest.fixture
def file(tmp_path):
    save_regime(QLearner("linear").fit(TRIAL), tmp_path / "regime.bjq")
    return tmp_path / "regime.bjq"


@pytest.mark.parametrize("name", saved.NAMES[2])
def test_a_loaded_regime_is_the_same_in_every_way(name, tmp_path):
    regime = saved.fitted(name)
    save_regime(regime, tmp_path / "first")
    loaded = load_regime(tmp_path / "first")
    assert_frame_equal(saved.answers(loaded), saved.answers(regime), check_exact=True)
    assert (str(loaded.summary()), repr(clone(loaded))) == (str(regime.summary()), repr(regime))
    save_regime(loaded, tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, names in saved.NAMES.items() for name in names]
)
def test_files_of_earlier_versions_give_the_answers_they_gave_then(name, version, tmp_path):
    file = saved.FOLDERS[version] / f"{name}.bjq"
    assert saved.unpack(file)[0]["version"] == version
    save_regime(regime := load_regime(file), tmp_path / "again")
    for each in (regime, load_regime(tmp_path / "again")):
        assert_frame_equal(saved.answers(each), pd.read_csv(file.with_suffix(".csv")), rtol=1e-10)
        assert "recommended for" in str(each.summary())
        if version >= 3:
            recorded = pd.read_csv(file.with_suffix(".contrasts.csv"))
            assert_frame_equal(saved.contrasts(each), recorded, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (QLearner(BuckleyJames(Ridge())), "holds a Ridge, which a saved regime cannot"),
        (ContrastLearner(propensity=LogisticRegression()), "holds a LogisticRegression"),
        (QLearner(random_state=np.random.default_rng(0)), "a whole number for random_state"),
    ],
)
def test_what_cannot_be_saved_leaves_the_earlier_file_whole(learner, message, file):
    before = file.read_bytes()
    with pytest.raises(ValueError, match=message):
        save_regime(learner.fit(TRIAL), file)
    with pytest.raises(ValueError, match="takes a fitted learner"):
        save_regime(QLearner(), file)
    assert file.read_bytes() == before


def test_a_write_that_fails_midway_leaves_the_earlier_file_whole(file, monkeypatch):
    regime = load_regime(file)
    before = file.read_bytes()
    monkeypatch.setattr(np, "save", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save_regime(regime, file)
    assert (file.read_bytes(), list(file.parent.iterdir())) == (before, [file])


def test_truncated_damaged_and_foreign_files(file):
    whole = file.read_bytes()
    for content in (whole[:-30], whole[:500] + bytes(20) + whole[520:], b"", b"\x80\x04pickle"):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="is not a whole saved regime"):
            load_regime(file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99, "written_by": "9.0"}, "format 99, from bjq_py 9.0.* upgrade"),
        ({"format": "other"}, "another format"),
        ({"regime": {"type": "Popen"}}, "not a whole saved regime .*unknown type 'Popen'"),
        ({"regime": {"type": "restricted_mean", "horizon": 1}}, "must be a learner"),
        ({"version": 1, "regime": {"class": "Popen", "state": {}}}, "unknown class 'Popen'"),
        ({"version": 1, "regime": 1}, "holds no fitted learner"),
    ],
)
def test_newer_and_strange_documents(file, change, message):
    document, arrays = saved.unpack(file)
    saved.pack(file, document | change, arrays)
    with pytest.raises(ValueError, match=message):
        load_regime(file)
