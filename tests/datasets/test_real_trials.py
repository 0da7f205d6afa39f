import hashlib
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from unittest.mock import Mock

import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

from bjq_py import datasets
from bjq_py.datasets import calgb8923


def test_actg175_has_its_published_size():
    assert datasets.load_actg175().shape == (2139, 27)
    assert list(datasets.actg175_trial().flow()["patients"]) == [532, 522, 524, 561]


def test_actg175_equals_the_file_of_speff2trial(trial_files):
    expected = pd.read_csv(trial_files / "ACTG175.txt", sep=r"\s+")
    assert_frame_equal(datasets.load_actg175(), expected.reset_index(drop=True))


def test_actg175_through_r_is_the_same(needs_r):
    needs_r("speff2trial")
    assert_frame_equal(datasets.load_actg175(source="r"), datasets.load_actg175())


@pytest.mark.slow
def test_calgb8923_comes_from_a_mets_that_has_it(needs_r, trial_files, tmp_path):
    needs_r("base")
    source = tmp_path / "mets"
    library = tmp_path / "library"
    shutil.copytree(trial_files, source / "data", ignore=shutil.ignore_patterns("*.txt", "chop*"))
    library.mkdir()
    (source / "DESCRIPTION").write_text("Package: mets\nVersion: 1.3.9\n")
    (source / "NAMESPACE").touch()
    subprocess.run(["R", "CMD", "INSTALL", "-l", library, source], check=True, capture_output=True)
    code = "import sys, bjq_py; bjq_py.datasets.load_calgb8923().to_pickle(sys.argv[1])"
    environment = {**os.environ, "R_LIBS": str(library), "BJQ_DATA": ""}
    subprocess.run([sys.executable, "-c", code, tmp_path / "found"], env=environment, check=True)
    found = pd.read_pickle(tmp_path / "found")
    assert_frame_equal(found.astype(float), datasets.load_calgb8923().astype(float))


def test_calgb8923_is_found_three_ways(trial_files):
    file = trial_files / "calgb8923.rda"
    assert hashlib.sha256(file.read_bytes()).hexdigest() == calgb8923._SHA256
    for path in (None, trial_files, str(file)):
        assert datasets.load_calgb8923(path).shape == (593, 30)


def test_calgb8923_quirks(trial_files):
    trial = datasets.calgb8923_trial()
    first, second = (trial.flow().loc[stage].sum() for stage in (1, 2))
    assert (first["patients"], first["next_stage"], first["left_at_next_decision"]) == (
        388,
        169,
        36,
    )
    assert (second["patients"], second["events"], second["censored"]) == (169, 148, 21)
    assert trial.frame["wbc"].isna().sum() == 5


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Stands in for the download's host, and lists the requests that it gets."""
    served = tmp_path / "served"
    requests = []
    served.mkdir()
    rdata.write_rda(served / "calgb8923.rda", {"calgb8923": pd.DataFrame({"id": [1.0, 2.0]})})

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served)) as http:
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.delenv("BJQ_DATA", raising=False)
        monkeypatch.setattr(calgb8923, "load_r_data", Mock(side_effect=ImportError))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setattr(calgb8923, "_URL", f"http://127.0.0.1:{http.server_port}/calgb8923.rda")
        yield requests, hashlib.sha256((served / "calgb8923.rda").read_bytes()).hexdigest()
        http.shutdown()


def test_downloads_once_and_only_when_asked(server, monkeypatch):
    requests, checksum = server
    monkeypatch.setattr(calgb8923, "_SHA256", checksum)
    with pytest.raises(FileNotFoundError, match=r"mets.*BJQ_DATA.*download=True"):
        datasets.load_calgb8923()
    assert not requests
    for _ in range(2):
        assert datasets.load_calgb8923(download=True)["id"].tolist() == [1, 2]
    assert len(requests) == 1


def test_a_download_with_the_wrong_checksum_is_refused(server, tmp_path):
    with pytest.raises(ValueError, match="SHA256 hash"):
        datasets.load_calgb8923(download=True)
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.filterwarnings("ignore:.*file type|.*Wrong extension")
def test_another_file_is_refused(tmp_path):
    (tmp_path / "calgb8923.rda").write_text("id,time\n1,2\n")
    with pytest.raises(ValueError, match=r"is not the file calgb8923\.rda"):
        datasets.load_calgb8923(tmp_path)
    with pytest.raises(FileNotFoundError, match="There is no file"):
        datasets.load_calgb8923(tmp_path / "absent.rda", download=True)
