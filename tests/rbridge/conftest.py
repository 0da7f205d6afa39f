from pathlib import Path

import pytest

from bjq_py.rbridge.session import call_r


@pytest.fixture
def r(needs_r):
    """Run R code under the bridge's guard."""
    needs_r("base")
    return lambda code: call_r(Path(__file__).with_name("helpers.R"), "run", {"code": code})
