"""A public name is a promise, so none is added or lost by accident."""

import importlib
import re
from pathlib import Path

import pytest

SECTIONS = re.findall(
    r"## `(.*)`\n([^#]*(?:#[a-z][^#]*)*)",
    (Path(__file__).parents[1] / "docs" / "api.md").read_text(),
)


def test_the_reference_has_every_module():
    assert len(SECTIONS) == 6


@pytest.mark.parametrize(("name", "section"), SECTIONS, ids=[name for name, _ in SECTIONS])
def test_the_public_names_are_those_of_the_reference(name, section):
    module = importlib.import_module(name)
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.M)
    assert sorted(module.__all__) == sorted(re.findall(r"`(\w+)`", " ".join(first_cells)))
    assert all(getattr(module, each).__doc__ for each in module.__all__)
