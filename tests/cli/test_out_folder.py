"""No run replaces or removes a file that it cannot show it wrote."""

import errno
import os
import re
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from bjq_py import QLearner, RestrictedMean, evaluate, reproduce
from bjq_py.cli import demo, main
from bjq_py.report import write_report
from bjq_py.report.files.folder import PAGE, report_folder

from helpers.samples import one_stage, one_stage_frame

COLUMNS = ["--time=time", "--event=event", "--treatment=arm", "--folds=2", "--horizon=12"]
ANALYZE = ["analyze", "trial.csv", *COLUMNS, "--covariates=x", "--learner=PolicyTree"]
OF_RELEASE = Path(__file__).parents[1] / "release" / "results-0.2.0.tar.xz"
# Two of its arms begin with "+", which a table guards from spreadsheets.
OF_THREE_ARMS = Path(__file__).parents[1] / "release" / "three-arms-0.2.0.tar.xz"


def contents(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def put(name, content=b"mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)


def assert_refused_before_any_work(bjq, name, *command):
    before = contents()
    (line,) = bjq(*command, status=2).splitlines()
    assert name in line
    assert contents() == before


@pytest.fixture
def released(bjq):
    """The folder ``results``, as release 0.2.0 wrote it."""
    with tarfile.open(OF_RELEASE) as archive:
        archive.extractall(filter="data")


@pytest.fixture(scope="module")
def reported():
    trial = one_stage(one_stage_frame(), ["x"])
    learner = QLearner("linear", objective=RestrictedMean(12), random_state=0)
    result = evaluate(learner, trial, folds=2, random_state=0)
    return learner.fit(trial), trial, result


@pytest.mark.parametrize(
    "name", ["report.html", "regime.bjq", "tables/flow.csv", "figures/survival.svg"]
)
def test_a_name_of_ours_is_no_proof(bjq, name):
    put(name)
    assert_refused_before_any_work(bjq, name, *ANALYZE, "--out=.")


def test_an_input_is_never_replaced(bjq):
    put("tables/baseline.csv", Path("trial.csv").read_bytes())
    command = ["analyze", "tables/baseline.csv", *ANALYZE[2:], "--out=."]
    assert_refused_before_any_work(bjq, "tables/baseline.csv, which is an input", *command)
    bjq(*ANALYZE, "--out=out")
    joined = ["--id=row", "--join=out/recommendations.csv", "--out=out"]
    assert_refused_before_any_work(bjq, "out/recommendations.csv", *ANALYZE, *joined)
    os.link("trial.csv", "linked.csv")
    command = ["recommend", "out/regime.bjq", "trial.csv"]
    assert_refused_before_any_work(bjq, "linked.csv", *command, "--out=linked.csv")
    put("named.csv")
    bjq(*command, "--out=named.csv")
    assert Path("named.csv").read_bytes() == Path("out/recommendations.csv").read_bytes()


def test_a_second_run_replaces_the_first_but_for_what_was_edited(bjq):
    bjq(*ANALYZE, "--out=fresh")
    bjq(*ANALYZE, "--propensity=logistic", "--out=out")
    assert Path("out/tables/balance.csv").exists()
    put("out/tables/notes.csv")
    bjq(*ANALYZE, "--out=out")
    assert contents("out") == contents("fresh") | {"tables/notes.csv": b"mine"}

    validate = ["evaluate", "fresh/regime.bjq", "trial.csv", *COLUMNS, "--out=out"]
    assert_refused_before_any_work(bjq, "out/regime.bjq", *validate)
    assert_refused_before_any_work(bjq, "out/report.html", "demo", "--out=out")
    Path("out/regime.bjq").unlink()
    Path("out/regime.bjq").symlink_to(Path("fresh/regime.bjq").resolve())
    assert_refused_before_any_work(bjq, "out/regime.bjq", *ANALYZE, "--out=out")
    put("fresh/tables/values.csv", Path("fresh/tables/values.csv").read_bytes() + b"\n")
    assert_refused_before_any_work(bjq, "values.csv has been changed", *ANALYZE, "--out=fresh")


def test_a_folder_of_the_last_release_is_its_own(bjq, released):
    bjq(*ANALYZE, "--out=fresh")
    for out in ("fresh", "results"):
        bjq("reproduce", "linear-table1", "--replicates=2", "--jobs=1", "--out", out)
    bjq(*ANALYZE, "--out=results")
    assert contents("results") == contents("fresh")


def test_so_is_one_with_three_arms_unless_a_row_was_removed(bjq):
    with tarfile.open(OF_THREE_ARMS) as archive:
        archive.extractall(filter="data")
        archive.extractall("edited", filter="data")
    bjq(*ANALYZE, "--out=fresh")
    bjq(*ANALYZE, "--out=three_arms")
    assert contents("three_arms") == contents("fresh")

    table = Path("edited/three_arms/tables/subgroups.csv")
    written = table.stat().st_mtime
    table.write_bytes(b"".join(table.read_bytes().splitlines(keepends=True)[:-1]))
    os.utime(table, (written, written))
    assert_refused_before_any_work(bjq, "subgroups.csv", *ANALYZE, "--out=edited/three_arms")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("tables/baseline.csv", rb"63 \(", b"64 ("),
        ("tables/values.csv", rb"The rule,\d+", b"The rule,99"),
        ("tables/values.csv", rb"strategy", b"Strategy"),
        ("tables/balance.csv", rb"\n", b"\r\n"),
        ("figures/survival.svg", rb"intensive", b"Intensive"),
        ("recommendations.csv", rb"\n", b",\n"),
        ("report.html", rb"</html>", b"</html><!-- checked -->"),
        ("regime.bjq", rb"regime\.json", b"regime.JSON"),
    ],
)
def test_an_edited_result_of_the_last_release_is_the_users(bjq, released, name, old, new):
    """By its content alone, as in a copy of the folder."""
    path = Path("results", name)
    path.write_bytes(re.sub(old, new, path.read_bytes()))
    for each in Path("results").rglob("*"):
        os.utime(each, (0, 0))
    assert_refused_before_any_work(bjq, name, *ANALYZE, "--out=results")


def test_so_is_one_that_was_saved_later(bjq, released):
    page = Path("results/report.html")
    page.write_bytes(page.read_bytes().replace(b"patients", b"women"))
    later = Path("results/regime.bjq").stat().st_mtime + 60
    os.utime(page, (later, later))
    assert_refused_before_any_work(bjq, "report.html", *ANALYZE, "--out=results")


def test_write_report_replaces_the_page_that_is_named_and_its_own_tables(reported, tmp_path):
    put(tmp_path / "report.html")
    write_report(tmp_path / "report.html", *reported, tables_and_figures=True)
    first = contents(tmp_path)
    assert first["report.html"].startswith(b"<!DOCTYPE html>")
    write_report(tmp_path / "other.html", *reported, tables_and_figures=True)
    assert (tmp_path / "report.html").read_bytes() == first["report.html"]
    put(tmp_path / "figures/survival.svg")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="survival.svg has been changed"):
        write_report(tmp_path / "other.html", *reported, title="New", tables_and_figures=True)
    assert contents(tmp_path) == before


def test_a_study_keeps_a_file_that_has_its_name(bjq):
    put("linear-figure4-figure.png")
    assert_refused_before_any_work(bjq, "figure4-figure.png", "reproduce", "linear", "--out=.")
    with pytest.raises(ValueError, match="linear-figure4-figure.png"):
        reproduce("linear-figure4").save(".")
    assert Path("linear-figure4-figure.png").read_bytes() == b"mine"


NAMES_OF_OURS = """report.html recommendations.csv regime.bjq tables/values.csv tables/flow.csv
figures/tree_stage2.svg figures/survival.svg two_stages.html linear-figure4-figure.png
.bjq-report.sha256 .bjq-demo.sha256""".split()  # noqa: SIM905
OTHER_NAMES = """notes.txt report.htm tables/table1.csv tables/values.xlsx tables/old/values.csv
figures/values.csv figures/survival.png values.csv .hidden linear-figure4-notes.csv
data/report.html report.html.bak""".split()  # noqa: SIM905


@pytest.mark.slow
def test_foreign_files_come_through_every_command_unchanged(bjq, reported, monkeypatch):
    # The demo's analyses take long, and only its writing matters here.
    for analysis in ("_actg175", "_gbsg2", "_leukaemia"):
        monkeypatch.setattr(demo, analysis, lambda page: page.write_text("A page"))
    bjq(*ANALYZE, "--out=first")
    one_stage_frame(seed=1).to_csv("cohort.csv", index=False)
    commands = [
        ANALYZE,
        ["evaluate", "first/regime.bjq", "cohort.csv", *COLUMNS],
        ["demo"],
        ["reproduce", "linear-figure4"],
        None,
    ]
    rng = np.random.default_rng(0)
    statuses = set()
    for number, command in enumerate(5 * commands):
        names = [name for name in OTHER_NAMES if rng.random() < 0.6]
        if number >= len(commands):
            names += rng.choice(NAMES_OF_OURS, 5).tolist()
        foreign = {name: rng.bytes(rng.integers(200)) for name in names}
        folder = Path(f"folder{number}")
        for name, content in foreign.items():
            put(folder / name, content)
        if command:
            status = main([*command, "--out", str(folder)])
        else:
            try:
                status = write_report(folder / "page.html", *reported, tables_and_figures=True) or 0
            except ValueError:
                status = 2
        statuses.add(status)
        assert status == 0 or number >= len(commands)
        assert contents(folder) == foreign if status else foreign.items() < contents(folder).items()
    assert statuses == {0, 2}


FIRST = {PAGE: b"page 1", "tables/values.csv": b"1", "tables/flow.csv": b"1"}
SECOND = {PAGE: b"page 2", "tables/values.csv": b"2", "figures/values.svg": b"2"}
STEPS = ("fsync", "link", "rename", "replace")


def break_step(patch, number, fail):
    """Call ``fail`` before this one of the calls that change the disk."""
    calls = iter(range(1000))

    def broken(function):
        def call(*arguments, **options):
            if next(calls) == number:
                fail()
            return function(*arguments, **options)

        return call

    for name in STEPS:
        patch(os, name, broken(getattr(os, name)))


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("fail", [fill_the_disk, lambda: signal.raise_signal(signal.SIGINT)])
def test_a_failure_at_any_step_leaves_one_whole_run(tmp_path, monkeypatch, fail):
    report_folder(tmp_path / "second", [PAGE]).write(SECOND)
    for number in range(100):
        folder = report_folder(tmp_path / str(number), [PAGE])
        folder.write(FIRST)
        before = contents(folder.path)
        with monkeypatch.context() as patches:
            break_step(patches.setattr, number, fail)
            try:
                folder.write(SECOND)
                break
            except OSError:
                assert contents(folder.path) == before
            except KeyboardInterrupt:
                assert contents(folder.path) in (before, contents(tmp_path / "second"))
    assert number > 10
    assert contents(folder.path) == contents(tmp_path / "second")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_even_a_kill_neither_loses_nor_mixes(tmp_path):
    for number in range(100):
        folder = report_folder(tmp_path / str(number), [PAGE])
        folder.write(FIRST)
        if not (child := os.fork()):
            try:
                break_step(setattr, number, lambda: os._exit(1))
                folder.write(SECOND)
            finally:
                os._exit(0)
        if not os.waitpid(child, 0)[1]:
            break
        found = contents(folder.path)
        in_place = {name: found[name] for name in found.keys() & {*FIRST, *SECOND}}.items()
        assert in_place <= FIRST.items() or in_place <= SECOND.items()
        assert PAGE not in found or in_place in (FIRST.items(), SECOND.items())
        kept = {(name.partition(".earlier-")[0], content) for name, content in found.items()}
        assert FIRST.items() <= kept
        folder.write(SECOND)
    assert number > 10


def test_the_record_is_as_sha256sum_reads_it(tmp_path):
    if sys.platform != "linux":
        pytest.skip("It needs sha256sum")
    report_folder(tmp_path, [PAGE]).write(FIRST)
    command = ["sha256sum", "--strict", "-c", ".bjq-report.sha256"]
    assert subprocess.check_output(command, cwd=tmp_path, text=True).count(": OK") == len(FIRST)
