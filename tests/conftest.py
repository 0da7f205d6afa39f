import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def trial_files():
    folder = Path(os.environ.get("BJQ_DATA", ""))
    if not (folder / "calgb8923.rda").is_file():
        pytest.skip("BJQ_DATA does not name a folder with the trial files")
    return folder
