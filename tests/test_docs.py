"""The examples in the README, the docs and the docstrings run, and print what they show."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

import bjq_py
from bjq_py.cli import main
from bjq_py.validation.cases import CASES

ROOT = Path(__file__).parents[1]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
WORKED = ["randomized-trial", "smart", "observational", "visits"]
PAGES = [page for page in ROOT.glob("docs/*.md") if "```py" in page.read_text()]
README = (ROOT / "README.md").read_text()


def blocks(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def run(example):
    report = []
    result = doctest.DocTestRunner(optionflags=FLAGS).run(example, out=report.append)
    pyplot.close("all")
    assert not result.failed, "".join(report)
    return result.attempted


def as_case(page):
    marks = [] if page.stem == "guide" else [pytest.mark.slow]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(as_case, sorted(PAGES))))
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
def test_page(page, monkeypatch, request):
    monkeypatch.chdir(ROOT)
    text = page.read_text()
    if "calgb8923_trial()\n" in text:
        request.getfixturevalue("trial_files")
    assert "```python" not in text, "write examples as pycon blocks, so that they are run"
    # A closing fence ends the expected output, as a blank line would.
    parsed = doctest.DocTestParser().get_doctest(
        text.replace("```", ""), {}, page.name, str(page), 0
    )
    assert run(parsed) > 0


@pytest.mark.slow
def test_docstrings():
    modules = pkgutil.walk_packages(bjq_py.__path__, "bjq_py.")
    found = [doctest.DocTestFinder().find(importlib.import_module(each.name)) for each in modules]
    assert sum(run(example) for examples in found for example in examples) > 0


def test_every_public_name_has_an_example_and_points_to_no_file():
    modules = [each for name in bjq_py.__all__ if inspect.ismodule(each := getattr(bjq_py, name))]
    public = [getattr(module, name) for module in [bjq_py, *modules] for name in module.__all__]
    docstrings = {each.__name__: each.__doc__ for each in public if each not in modules}
    assert [name for name, text in docstrings.items() if ">>>" not in text or "docs/" in text] == []


@pytest.mark.parametrize("name", WORKED)
def test_the_sentence_for_the_paper_has_only_figures_that_were_printed(name):
    text = (ROOT / "docs" / f"{name}.md").read_text()
    figure = r"-?\d+(?:\.\d+)?"
    printed = re.findall(figure, "".join(re.findall("```pycon(.*?)```", text, re.DOTALL)))
    quoted = re.findall(figure, "\n".join(re.findall("^> .*", text, re.MULTILINE)))
    assert len(quoted) > 5
    assert set(map(float, quoted)) <= set(map(float, printed))


@pytest.mark.slow
def test_the_readmes_command_works_as_pasted(tmp_path, monkeypatch):
    (command,) = re.findall(r"^bjq (.*)", README.replace("\\\n", ""), re.MULTILINE)
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)) == 0
    assert "age" in Path("remission/report.html").read_text()


def test_the_readmes_first_example_needs_no_r():
    names = {}
    exec(blocks(README, "python")[0], names)
    assert names["regime"].n_patients_ == {1: 2139}
    assert len(CASES) > 100


@pytest.mark.slow
def test_the_readmes_trial_from_r_reaches_a_report(needs_r, tmp_path, monkeypatch):
    needs_r("survival")
    monkeypatch.chdir(tmp_path)
    _, loading, _, analysis = blocks(README, "python")
    names = {}
    exec(loading + analysis, names)
    # Moertel's trial had 929 patients, of whom 452 died.
    assert names["analysis"].arms.follow_up[["n", "events"]].sum().tolist() == [929, 452]
    assert Path("results/report.html").exists()


@pytest.mark.slow
def test_the_readmes_comparison_agrees_with_r(needs_r, capsys):
    needs_r("survival", "bujar")
    _, loading, comparison, _ = blocks(README, "python")
    exec(loading + comparison, {})
    (difference,) = re.findall(r"in predictions: (\S+)", capsys.readouterr().out)
    assert float(difference) < 1e-8


R_CHECKS = """
fit <- survival::coxph(survival::Surv(days, failed) ~ arm, patients)
test <- survival::survdiff(survival::Surv(days, failed) ~ arm, patients)
stopifnot(
  all.equal(hazard_ratios$estimate, unname(exp(coef(fit))), tolerance = 1e-6),
  all.equal(log_rank_p, pchisq(test$chisq, 1, lower.tail = FALSE), tolerance = 1e-6),
  effects$arm == "UDCA", effects$low > 0, patients$recommended %in% levels(patients$arm),
  file.exists(file.path(tempdir(), "results", "report.html"))
)
gaps <- data.frame(
  whole = c(1L, NA), flag = c(FALSE, NA), text = c("NA", NA), level = factor(c("a", NA)),
  day = as.Date(c("2020-02-29", NA))
)
write.csv(to_r(to_python(gaps))[-1], commandArgs(TRUE)[1], row.names = FALSE, na = "")
"""


@pytest.mark.slow
def test_the_page_for_reticulate_runs_in_r(needs_r, tmp_path):
    needs_r("reticulate", "survival")
    code = "".join(blocks((ROOT / "docs" / "reticulate.md").read_text(), "r"))
    script = tmp_path / "page.R"
    script.write_text(code.replace("./.venv", sys.prefix) + R_CHECKS)
    done = subprocess.run(
        ["Rscript", script, "gaps.csv"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "'riskscore' in 1 row" in done.stderr
    gaps = pd.read_csv(tmp_path / "gaps.csv", dtype=str, keep_default_na=False)
    assert gaps.to_numpy().tolist() == [["1", "False", "NA", "a", "2020-02-29"], [""] * 5]


def test_every_kind_of_finding_is_listed():
    kinds = set()
    for file in (ROOT / "bjq_py").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "_warn_of"):
                given = [word.value for word in node.keywords if word.arg == "kind"]
                kinds |= {kind.value for kind in given if isinstance(kind, ast.Constant)}
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert len(kinds) > 40
    assert {kind for kind in kinds if f"`{kind}`" not in page} == set()


def test_the_files_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    files = [str(file) for folder in ("bjq_py", "tests") for file in (ROOT / folder).rglob("*.py*")]
    named = re.findall(r"`([\w/]+\.pyi?)`", page)
    assert len(named) > 20
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
