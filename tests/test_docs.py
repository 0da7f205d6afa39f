"""The examples in the README, the docs and the docstrings run, and print what they show."""

import doctest
import importlib
import pkgutil
from pathlib import Path

import pytest

import bjq_py

ROOT = Path(__file__).parents[1]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```py" in page.read_text()
]


def run(example):
    report = []
    result = doctest.DocTestRunner(optionflags=FLAGS).run(example, out=report.append)
    assert not result.failed, "".join(report)
    return result.attempted


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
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


def test_docstrings():
    modules = pkgutil.walk_packages(bjq_py.__path__, "bjq_py.")
    found = [doctest.DocTestFinder().find(importlib.import_module(each.name)) for each in modules]
    assert sum(run(example) for examples in found for example in examples) > 0
