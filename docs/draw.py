"""Run the worked analyses, and save each plot under the name that its page gives it."""

import contextlib
import doctest
import io
import os
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent
# A block of code, and the picture that follows it, if any.
BLOCK = re.compile(r"```pycon\n(.*?)```\n(?:\n!\[[^\]]*\]\((figures/[^)]+)\))?", re.DOTALL)

if __name__ == "__main__":
    matplotlib.use("agg")
    os.chdir(DOCS.parent)
    for page in DOCS.glob("*.md"):
        blocks = BLOCK.findall(page.read_text())
        names = {}
        for code, picture in blocks if any(picture for _, picture in blocks) else ():
            for example in doctest.DocTestParser().get_examples(code):
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(example.source, names)
            if picture:
                names["ax"].figure.savefig(DOCS / picture, dpi=100, metadata={"Software": None})
