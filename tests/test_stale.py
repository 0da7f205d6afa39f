"""benchmarks/stale.py, which says which tables are older than their code."""

import re
import runpy
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MEASURED = """
[code]
core = ["core/"]
[[table]]
where = "a table"
commit = "HEAD"
code = ["core", "script.py"]
"""


@pytest.mark.parametrize(
    ("file", "text", "is_stale"),
    [
        ("core/a.py", '"""Other words."""\n\nx = (1)  # A comment.\n', False),
        ("core/a.py", '"""Words."""\nx = 2\n', True),
        ("core/new.py", "y = 1\n", True),
        ("script.py", "x = 2\n", True),
        ("other.py", "x = 2\n", False),
    ],
)
def test_only_a_change_to_a_tables_own_code_counts(file, text, is_stale, tmp_path):
    for folder in ("core", "benchmarks"):
        (tmp_path / folder).mkdir()
    for name in ("core/a.py", "script.py", "other.py"):
        (tmp_path / name).write_text('"""Words."""\nx = 1\n')
    (tmp_path / "benchmarks" / "measured.toml").write_text(MEASURED)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Begin"]):
        subprocess.run([*git, *command], cwd=tmp_path, check=True)
    (tmp_path / file).write_text(text)
    stale_tables = runpy.run_path(ROOT / "benchmarks" / "stale.py")["stale_tables"]
    assert [files for _, files in stale_tables(tmp_path)] == [[file]] * is_stale


def test_every_section_with_a_table_of_figures_is_listed():
    measured = tomllib.loads((ROOT / "benchmarks" / "measured.toml").read_text())
    listed = {table["where"] for table in measured["table"]}
    sections = set()
    for page in ("results", "reproduced", "speed"):
        for section in re.split("^## ", (ROOT / "docs" / f"{page}.md").read_text(), flags=re.M)[1:]:
            sections.add(f"docs/{page}.md: {section.splitlines()[0]}")
    assert listed == sections - {"docs/speed.md: Limits"}
    for table in measured["table"]:
        paths = [path for name in table["code"] for path in measured["code"].get(name, [name])]
        assert [path for path in paths if not (ROOT / path).exists()] == []
