"""Say which of the docs' tables are older than the code that they measure.

Usage: stale.py

measured.toml has the commit at which each was measured. A change to comments or docstrings does not
count, and one that is not yet committed does. The exit status is 1 if any table is older.
"""

import ast
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MOST_FILES_SHOWN = 3


def git(root: Path, *arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=root, encoding="utf-8")


def statements(source: str) -> str:
    """The code without its comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        has_body = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if has_body and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return ast.dump(tree)


@cache
def changed_files(root: Path, commit: str) -> list[str]:
    """The files whose code is not what it was at the commit."""
    changed = git(root, "ls-files", "--others", "--exclude-standard").splitlines()
    for line in git(root, "diff", "--name-status", "--no-renames", commit).splitlines():
        status, file = line.split("\t")
        if status == "M" and file.endswith(".py"):
            then = git(root, "show", f"{commit}:{file}")
            now = (root / file).read_text(encoding="utf-8")
            if statements(then) == statements(now):
                continue
        changed.append(file)
    return changed


def stale_tables(root: Path) -> list[tuple[dict, list[str]]]:
    """Each table that is older than its code, with the files that have changed since."""
    measured = tomllib.loads((root / "benchmarks" / "measured.toml").read_text(encoding="utf-8"))
    stale = []
    for table in measured["table"]:
        paths = [path for name in table["code"] for path in measured["code"].get(name, [name])]
        files = changed_files(root, table["commit"])
        if own := [file for file in files if file.startswith(tuple(paths))]:
            stale.append((table, own))
    return stale


if __name__ == "__main__":
    stale = stale_tables(ROOT)
    for table, files in stale:
        shown = ", ".join(files[:MOST_FILES_SHOWN]) + ", ..." * (len(files) > MOST_FILES_SHOWN)
        print(f"{table['where']}\n  run: {table['command']}")
        print(f"  changed since {table['commit']}: {shown} ({len(files)} in all)")
    print(f"Tables that are older than their code: {len(stale)}")
    sys.exit(bool(stale))
